"""The checks by which `verify` holds a solution against Pontryagin's principle. Start at `examination`.

`subject` is the solution under test, with the errors that it is allowed. `evidence` has the states that its
controls give when simulated anew, and the costates along those. Then `controls`, `pulses`, `constraints`
and `free_constants` each measure a kind of gap. `sizes` says what each gap is small beside, and the one rule
in `tolerance` judges it. Two words recur:

    own error     what this route itself leaves in a quantity, as seen by repeating it more roughly
    uncertainty   that, plus how far the known errors of the controls and multipliers could move the quantity

NaN and infinity are ordinary values here, so `verify` turns off NumPy's warnings of them. A comparison with
NaN is false. Where the code says `not a <= b` for `a > b`, it means NaN to count too.
"""
