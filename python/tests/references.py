"""Minima that owe nothing to astr. Each is proved, or the test that asked for it fails."""

import itertools
from fractions import Fraction

import numpy as np
from scipy import special

exact = np.vectorize(Fraction, otypes=[object])


def whole(column):
    """Return whole numbers and a power of 2, whose products are the floats of a column."""
    fractions, exponents = np.frexp(column)
    digits = np.ldexp(fractions, 53).astype(np.int64).astype(object)
    least = int(exponents.min())
    return digits << (exponents - least).astype(object), Fraction(2) ** (least - 53)


def solved(matrix, right):
    """Solve a positive semidefinite system in fractions. Return None if it is singular."""
    rows = np.column_stack([matrix, right])
    for at in range(len(rows)):
        if rows[at, at] == 0:
            return None
        pivot = rows[at] / rows[at, at]
        rows = rows - np.outer(rows[:, at], pivot)
        rows[at] = pivot
    return rows[:, len(rows) :].reshape(np.shape(right))


class Squares:
    """Half the mean squared error + l2 |w|^2 + l1 |w|_1, in fractions. The intercept is first."""

    def __init__(self, X, y, l2=0.0, l1=0.0):
        table = np.column_stack([np.ones(len(y)), X, y])
        digits, units = (np.array(part, object) for part in zip(*map(whole, table.T), strict=True))
        self.moments = digits @ digits.T * np.outer(units, units) / len(y)
        penalised = np.arange(X.shape[1] + 1) > 0
        self.l2, self.l1 = exact(l2 * penalised), exact(l1 * penalised)
        self.hessian = self.moments[:-1, :-1] + np.diag(2 * self.l2)

    def value(self, x):
        x = exact(x)
        both = np.append(x, -1)
        return float(both @ self.moments @ both / 2 + self.l2 @ x**2 + self.l1 @ abs(x))

    def minimiser(self):
        """Try each pattern of signs, until one meets the conditions of optimality exactly."""
        right = self.moments[:-1, -1]
        for signs in itertools.product(*([1, -1, 0] if l1 else [1] for l1 in self.l1)):
            x, free = exact(np.zeros(len(right))), np.flatnonzero(signs)
            found = solved(self.hessian[np.ix_(free, free)], (right - self.l1 * signs)[free])
            if found is not None:
                x[free] = found
                if all(self.l1 * x * signs >= 0) and all(abs(right - self.hessian @ x) <= self.l1):
                    return x
        raise AssertionError("the reference found no minimiser")

    def minimum(self):
        return self.value(self.minimiser())


def logistic(score, y):
    chance = special.expit(score)
    return np.logaddexp(0, score) - y * score, chance - y, chance * (1 - chance)


def poisson(score, y):
    mean = np.exp(score)
    return special.xlogy(y, y) - y * score - y + mean, mean - y, mean


def gamma(score, y):
    ratio = y * np.exp(-score)
    return ratio - np.log(ratio) - 1, 1 - ratio, ratio


def squared_hinge(score, y):
    short = np.maximum(1 - (2 * y - 1) * score, 0)
    return short**2, -2 * (2 * y - 1) * short, 2.0 * (short > 0)


class Smooth:
    """A mean loss + l2 |w|^2, with scores in extended precision. The intercept is first.

    `loss` returns each row's value, slope and curvature.
    """

    def __init__(self, loss, X, y, l2=0.0, intercept_l2=0.0):
        self.loss, self.y = loss, y
        self.design = np.column_stack([np.ones(len(y)), X]).astype(np.longdouble)
        self.l2 = np.array([intercept_l2] + [l2] * X.shape[1])

    def value(self, x):
        scores = (self.design @ x).astype(float)
        return float(self.loss(scores, self.y)[0].mean() + self.l2 @ x**2)

    def minimum(self):
        """Newton's method from 0, in an orthonormal basis, until its decrement is negligible."""
        rows = len(self.y)
        basis = np.vstack([self.design, np.diag(np.sqrt(rows * self.l2))])
        for _ in range(2):
            basis = basis @ np.linalg.inv(np.linalg.qr(basis.astype(float), "r"))
        basis, x = basis.astype(float), np.zeros(len(self.l2))
        np.testing.assert_allclose(basis.T @ basis, np.eye(len(x)), atol=1e-6)
        Z, penalty = basis[:rows], basis[rows:].T @ basis[rows:]

        def total(x):
            return self.loss(Z @ x, self.y)[0].sum() + x @ penalty @ x

        for _ in range(100):
            _, slopes, curvatures = self.loss(Z @ x, self.y)
            gradient = slopes @ Z + 2 * penalty @ x
            step = np.linalg.solve(Z.T * curvatures @ Z + 2 * penalty, gradient)
            if gradient @ step < 1e-11 * total(x):
                return total(x) / rows
            x = min((x - step / 2**halvings for halvings in range(4)), key=total)
        raise AssertionError("the reference did not converge")
