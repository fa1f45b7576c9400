"""Copula densities and CDFs from their textbook formulas, in mpmath's working precision."""

import mpmath as mp
from scipy import stats


def normal_quantile(u):
    u = mp.mpf(u)
    if u > 0.5:
        return -normal_quantile(1 - u)
    return mp.findroot(lambda x: mp.log(mp.ncdf(x) / u), stats.norm.ppf(float(u)))


def t_cdf(x, df):
    if df == mp.inf:
        return mp.ncdf(x)
    tail = mp.betainc(mp.mpf(df) / 2, 0.5, 0, df / (df + mp.mpf(x) ** 2), regularized=True) / 2
    return tail if x < 0 else 1 - tail


def t_quantile(u, df):
    """The root is sought in `log |x|`, since for small `df` no float holds `x`."""
    u, df = mp.mpf(u), mp.mpf(df)
    if df == mp.inf:
        return normal_quantile(u)
    if u >= 0.5:
        return -t_quantile(1 - u, df) if u > 0.5 else mp.mpf(0)
    guess = mp.log(df) / 2 - mp.log(u * df * mp.beta(df / 2, 0.5)) / df  # from the power tail
    if guess < 20:
        guess = mp.log(-stats.t.ppf(float(u), float(df)))
    return -mp.exp(mp.findroot(lambda s: mp.log(t_cdf(-mp.exp(s), df) / u), (guess, guess + 1e-6)))


def elliptical_log_density(u, correlation, df=mp.inf):
    x, matrix, df = mp.matrix([t_quantile(p, df) for p in u]), mp.matrix(correlation), mp.mpf(df)

    def log_density(form, d):
        if df == mp.inf:
            return -form / 2
        constant = mp.loggamma((df + d) / 2) - mp.loggamma(df / 2)
        return constant - (df + d) / 2 * mp.log1p(form / df)

    joint = log_density((x.T * mp.lu_solve(matrix, x))[0], len(u)) - mp.log(mp.det(matrix)) / 2
    return joint - sum(log_density(each**2, 1) for each in x)


def elliptical_conditional_cdf(x, y, rho, df=mp.inf):
    """`P(Y <= y | X = x)`."""
    spread = (1 - mp.mpf(rho) ** 2) * (1 if df == mp.inf else (df + x * x) / (df + 1))
    return t_cdf((y - rho * x) / mp.sqrt(spread), df + 1)


def elliptical_cdf(u, v, rho, df=mp.inf):
    """The integral of the conditional CDF over the smaller coordinate, in `asinh(x)`."""
    x, y, df = t_quantile(min(u, v), df), t_quantile(max(u, v), df), mp.mpf(df)

    def integrand(s):
        t = mp.sinh(s)
        if df == mp.inf:
            density = mp.npdf(t)
        else:
            density = (1 + t * t / df) ** (-(df + 1) / 2) / mp.sqrt(df) / mp.beta(df / 2, 0.5)
        return density * mp.cosh(s) * elliptical_conditional_cdf(t, y, rho, df)

    end = mp.asinh(x)
    far = 5 if df == mp.inf else 5 + 40 / df
    cuts = [end - far, end - 1, end - 0.1, end - 0.01, end, 0, mp.asinh(y / rho)]
    cuts = sorted({cut for cut in cuts if end - far <= cut <= end})
    size = max(integrand(cut) for cut in cuts)  # the quadrature's tolerance is absolute
    return size * mp.quad(lambda s: integrand(s) / size, cuts)


def clayton_cdf(u, theta):
    if theta == 0:
        return mp.fprod(u)
    return mp.exp(-mp.log1p(sum(mp.expm1(-theta * mp.log(p)) for p in u)) / theta)


def clayton_log_density(u, theta):
    """Analytic in `theta`, so that differences may cross zero."""
    theta, d = mp.mpf(theta), len(u)
    constant = sum(mp.log1p(k * theta) for k in range(d))
    powers = (1 + d * theta) * mp.log(clayton_cdf(u, theta))
    return constant + powers - (1 + theta) * sum(mp.log(p) for p in u)
