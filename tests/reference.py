"""The paper's formulas, written out in NumPy with no regard for speed or rounding."""

import numpy as np
from numpy.linalg import norm


def ell(s, y):
    return (y @ s) / (s @ s)


def lipschitz(s, y):
    return norm(y) / norm(s)


def cocoercivity(s, y):
    return (y @ y) / (y @ s)


def safe(gammas, pairs, pi):
    gamma, previous = gammas[-1], gammas[-2]
    s, y = pairs[-1]
    bracket = gamma**2 * lipschitz(s, y) ** 2 - (2 - pi) * gamma * ell(s, y) + 1 - pi
    second = gamma / np.sqrt(2 * bracket) if bracket > 0 else np.inf
    return min(gamma * np.sqrt(1 / pi + gamma / previous), second)


def long(s, y):
    return 1 / ell(s, y)


def short(s, y, nu=1.0):
    return 1 / (cocoercivity(s, y) ** nu * lipschitz(s, y) ** (1 - nu))


def martinez(gammas, pairs, nu):
    s, y = pairs[-1]
    if len(pairs) > 1 and gammas[-1] > (s @ pairs[-2][0]) / (y @ pairs[-2][1]):
        return long(s, y)
    return short(s, y, nu)


def lnse(gammas, pairs, nu):
    s, y = pairs[-1]
    big, small = long(s, y), short(s, y, nu)
    if len(pairs) == 1:
        return small
    if big + small <= 2 * short(*pairs[-2], nu):
        return big
    if 1 / big + 1 / small >= 2 / long(*pairs[-2]):
        return small
    tie = 1 + 1e-9  # at ν = 1 the two sides are equal
    return big if norm(s - big * y) / norm(s) <= tie * norm(y - s / small) / norm(y) else small


def anderson(gammas, pairs, memory, nu, free_set):
    window = [(s, y * (s != 0) if free_set else y) for s, y in pairs[-memory:]]
    return np.average([short(s, y, nu) for s, y in window], weights=[y @ y for _, y in window])


def safeguarded(oracle, pi=1.2):
    return lambda gammas, pairs: min(safe(gammas, pairs, pi), oracle(gammas, pairs))


def adapbb(gammas, pairs):
    gamma, theta = gammas[0], 0.0
    for s, y in pairs:
        lam = short(s, y)
        if lam >= gamma:
            gamma, theta = gamma * np.sqrt(1 + theta), np.sqrt(1 + theta)
        else:
            gamma, theta = (gamma if lam > gamma / 2 else lam) / np.sqrt(2), 0.0
    return gamma


def soft_threshold(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def run(gradient, prox, x, first_stepsize, rule, steps):
    """The iterates x¹, x², …, the stepsizes that made them, and their residuals."""
    gammas, pairs, points, residuals = [first_stepsize] * 2, [], [], []
    for _ in range(steps):
        gamma = gammas[-1]
        new = prox(x - gamma * gradient(x), gamma)
        s, y = new - x, gradient(new) - gradient(x)
        pairs.append((s, y))
        points.append(x := new)
        residuals.append(norm(s / gamma - y))
        gammas.append(rule(gammas, pairs))
    return np.array(points), np.array(gammas[1:-1]), np.array(residuals)
