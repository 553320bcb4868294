"""The families of prior that one coefficient can have, numbered for the compiled code."""

FLAT, NORMAL, STUDENT_T, LAPLACE, LOG_NORMAL, BETA, GAMMA, INVERSE_GAMMA, TABLE = range(9)


PARAMETER_COUNTS = (0, 2, 3, 2, 2, 2, 2, 2)
