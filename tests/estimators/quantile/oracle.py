import numpy as np
from scipy.optimize import linprog


def least_loss(x, y, tau, w=1.0):
    """The optimum of the dual linear program, by HiGHS."""
    return -linprog(-y * w, A_eq=x.T * w, b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau)).fun


def loss(x, y, beta, tau, w=1.0):
    residuals = y - x @ beta
    return float(np.sum(w * np.maximum(tau * residuals, (tau - 1) * residuals)))
