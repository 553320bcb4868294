"""The families of prior that one coefficient can have, numbered for the compiled code."""

FLAT, NORMAL, STUDENT_T, LAPLACE, LOG_NORMAL, BETA, GAMMA, INVERSE_GAMMA, TABLE = range(9)
POWER_LAW = 9  # x to some power, which is no distribution, but a factor in a default.


PARAMETER_COUNTS = (0, 2, 3, 2, 2, 2, 2, 2)
