"""The one reader of tables. It loads pandas, so import its modules where a table is read. From the top down:

series     the wanted series as numbers, each row at the problem's time
matrices   a vector or matrix over the members of indices
layouts    where a sheet has its times and those series: down columns, or across the top
wanted     what is sought: observed series, a line list, or curves of controls
timeline   from numbers, years or dates to the problem's time
sheets     a file or a frame as sheets of typed cells; `variables` and `octave` read MATLAB's and Octave's
dates      how tables spell dates, weeks and other periods
cells      how they spell names and numbers
"""
