"""Differential saturated excitation: the nonlinear part of a stack, without deconvolution."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError


def dsax_weights(alphas: Array, sigmas: Array, order: int) -> Array:
    """The combination of frames that cancels all powers of α below `order` with the least noise.

    It is the top coefficient of a polynomial fitted through zero at each pixel. With as many
    levels as the order, that is the usual difference of scaled images.
    """
    if np.unique(alphas).size < order:
        raise InputError(f"dSAX of order {order} needs at least {order} different levels.")
    basis = (alphas / alphas.max())[:, None] ** np.arange(1, order + 1)
    return np.asarray((-1) ** (order - 1) * np.linalg.pinv(basis / sigmas[:, None])[-1] / sigmas)
