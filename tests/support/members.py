"""A member of the default model as dense NumPy algebra, which serves as an oracle."""

import numpy as np
from sklearn.gaussian_process.kernels import Matern


def member_kernel(member, rows, others):
    """From explicit monomials, and from plain powers of positive inputs in their own units."""

    def centered(points):
        points = np.array(points)
        for column, lower, _, _, exponent, gain, _ in member.powers:
            points[:, int(column)] = lower + gain * (
                (points[:, int(column)] / lower) ** exponent - 1
            )
        return points - member.center if len(member.center) else points

    def monomials(points):
        parts = [np.zeros((len(points), 1))]
        trends = zip(member.trend_variances, member.trend_scales, strict=True)
        for power, (variances, scales) in enumerate(trends, start=1):
            u = (centered(points) * scales) ** power
            terms = np.ones((len(u), 1)), u, (u[:, :, None] * u[:, None, :]).reshape(len(u), -1)
            parts += [v**0.5 * term for v, term in zip(variances, terms, strict=True)]
        return np.hstack(parts)

    stationary = sum(
        variance * Matern(nu=member.nu)(centered(rows) * inverses, centered(others) * inverses)
        for variance, inverses in zip(member.variances, member.inverse_lengthscales, strict=True)
    )
    return stationary + monomials(rows) @ monomials(others).T
