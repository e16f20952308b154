"""Parents and guarantors: the names whose fate changes what other rows lose.

Given the factors and the fates of those names, the rows are independent again (`rows.py`). A method
says in which of three ways the fates are to be found, and needs to know no more of them.

    summed      over all joint fates of a small group                 `groups.py`
    drawn       with the factors, at any depth and in any number      `fates.py`
    averaged    to their probabilities, which keeps each row's mean   `fates.py`
"""
