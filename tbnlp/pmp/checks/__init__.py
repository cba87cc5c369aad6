"""The checks by which `verify` holds a solution against Pontryagin's principle. Start at `examination`.

The evidence is gathered in three steps:

    subject     the solution under test, and the errors that it is allowed
    replay      the states that its controls give, simulated anew
    extremal    the costates along those states

Then `curves`, `controls`, `objective`, `constraints`, `free_horizon`, `free_parameters` and `claimed_laws`
each measure a kind of gap, and the one rule in `tolerance` judges it. Two words recur:

    own error   what this route itself leaves in a quantity, as seen by repeating it more roughly
    doubt       that, plus how far the known errors of the controls and multipliers could move the quantity

A comparison with NaN is false. Where the code says `not a <= b` for `a > b`, it means NaN to count too.
"""
