"""Models with discrete unknowns, of the kinds that people keep JAGS, BUGS and NIMBLE for.

`NAME()` builds a fresh PyMC model with the discrete unknowns left explicit. `NAME_marginal()` is
the same posterior with them summed out. `JAGS[NAME]()` gives `(code, data, inits, monitors)` for
the same model in the BUGS language. The monitors are the top-level continuous parameters, and have
the same names and shapes in all three. No PyMC model sets an `initval`. The data
are read from the folder in `FOLDER`; docs/benchmarks.md says where they come from.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

FOLDER = [Path()]


def load(name):
    record = json.loads((FOLDER[0] / "data" / f"{name}.json").read_text())
    return {key: np.asarray(value) for key, value in record.items()}


def _zero_inflated(log_present, log_likelihood, seen):
    """The log probability of a history that is all zeros unless its owner is present."""
    present = log_present + log_likelihood
    return pt.where(seen, present, pt.logaddexp(present, pt.log1mexp(log_present)))


# Closed population with data augmentation, model Mt: 237 rows, 3 occasions


def _closed_priors():
    return pm.Uniform("omega", 0, 1), pm.Uniform("p", 0, 1, shape=3)


def closed():
    y = load("closed")["y"]
    with pm.Model() as model:
        omega, p = _closed_priors()
        z = pm.Bernoulli("z", omega, shape=len(y))
        pm.Bernoulli("y", z[:, None] * p, observed=y)
    return model


def closed_marginal():
    y = load("closed")["y"]
    with pm.Model() as model:
        omega, p = _closed_priors()
        history = y @ pt.log(p) + (1 - y) @ pt.log1p(-p)
        pm.Potential("y", _zero_inflated(pt.log(omega), history, y.any(1)))
    return model


def _closed_jags():
    y = load("closed")["y"]
    code = """model {
      omega ~ dunif(0, 1)
      for (t in 1:3) { p[t] ~ dunif(0, 1) }
      for (i in 1:M) {
        z[i] ~ dbern(omega)
        for (t in 1:3) { y[i,t] ~ dbern(z[i] * p[t]) }
      }
    }"""
    return code, {"y": y, "M": len(y)}, {"z": np.ones(len(y), int)}, ["omega", "p"]


# Closed population with individual random effects, model Mh: 385 rows, 5 occasions


def _heterogeneous_priors(rows):
    omega, mean_p = pm.Uniform("omega", 0, 1), pm.Uniform("mean_p", 0, 1)
    sigma, eps = pm.Uniform("sigma", 0, 5), pm.Normal("eps", shape=rows)
    return omega, pm.math.logit(mean_p) + sigma * eps


def heterogeneous():
    d = load("heterogeneous")
    with pm.Model() as model:
        omega, logit_p = _heterogeneous_priors(len(d["y"]))
        z = pm.Bernoulli("z", omega, shape=len(d["y"]))
        pm.Binomial("y", d["occasions"], z * pm.math.invlogit(logit_p), observed=d["y"])
    return model


def heterogeneous_marginal():
    d = load("heterogeneous")
    with pm.Model() as model:
        omega, logit_p = _heterogeneous_priors(len(d["y"]))
        history = d["y"] * logit_p - d["occasions"] * pt.softplus(logit_p)
        pm.Potential("y", _zero_inflated(pt.log(omega), history, d["y"] > 0))
    return model


def _heterogeneous_jags():
    d = load("heterogeneous")
    code = """model {
      omega ~ dunif(0, 1)
      mean_p ~ dunif(0, 1)
      sigma ~ dunif(0, 5)
      for (i in 1:length(y)) {
        z[i] ~ dbern(omega)
        eps[i] ~ dnorm(0, 1)
        y[i] ~ dbin(z[i] * ilogit(logit(mean_p) + sigma * eps[i]), occasions)
      }
    }"""
    return code, d, {"z": np.ones(len(d["y"]), int)}, ["omega", "mean_p", "sigma"]


# Site occupancy with covariates: a longhorn beetle at 27 woodpiles


def _occupancy_data():
    d = load("bluebug")
    date, hour = d["date"], d["hour"]
    design = np.column_stack([np.ones(len(date)), date, date**2, hour, hour**2])
    return d["y"], d["site"], d["edge"], design


def _occupancy_priors(edge, design):
    a, b = pm.Normal("a", 0, 2.5, shape=2), pm.Normal("b", 0, 2.5, shape=5)
    return a[0] + a[1] * edge, design @ b


def occupancy():
    y, site, edge, design = _occupancy_data()
    with pm.Model() as model:
        logit_psi, logit_p = _occupancy_priors(edge, design)
        z = pm.Bernoulli("z", logit_p=logit_psi)
        pm.Bernoulli("y", z[site] * pm.math.invlogit(logit_p), observed=y)
    return model


def occupancy_marginal():
    y, site, edge, design = _occupancy_data()
    visits = (np.arange(len(edge))[:, None] == site).astype(float)
    with pm.Model() as model:
        logit_psi, logit_p = _occupancy_priors(edge, design)
        history = visits @ (y * logit_p - pt.softplus(logit_p))
        pm.Potential("y", _zero_inflated(-pt.softplus(-logit_psi), history, visits @ y > 0))
    return model


def _occupancy_jags():
    y, site, edge, design = _occupancy_data()
    code = """model {
      for (k in 1:2) { a[k] ~ dnorm(0, 0.16) }
      for (k in 1:5) { b[k] ~ dnorm(0, 0.16) }
      for (i in 1:length(edge)) { z[i] ~ dbern(ilogit(a[1] + a[2] * edge[i])) }
      for (n in 1:length(y)) { y[n] ~ dbern(z[site[n]] * ilogit(inprod(design[n,], b))) }
    }"""
    data = {"y": y, "site": site + 1, "edge": edge, "design": design}
    return code, data, {"z": np.ones(len(edge), int)}, ["a", "b"]


# Cormack-Jolly-Seber with alive states: 330 animals, 12 occasions, survival by interval


def _survival_data():
    y = load("survival")["y"]
    first, last = y.argmax(1), y.shape[1] - 1 - y[:, ::-1].argmax(1)
    return y, first, last


def _survival_priors(occasions):
    return pm.Uniform("phi", 0, 1, shape=occasions - 1), pm.Uniform("p", 0, 1)


def survival():
    """One vector of states per occasion, for the animals marked before it."""
    y, first, _ = _survival_data()
    with pm.Model() as model:
        phi, p = _survival_priors(y.shape[1])
        alive = pt.ones(len(y), dtype="int64")
        for t in range(1, y.shape[1]):
            marked = np.flatnonzero(first < t)
            z = pm.Bernoulli(f"z{t}", phi[t - 1] * alive[marked])
            pm.Bernoulli(f"y{t}", p * z, observed=y[marked, t])
            alive = pt.set_subtensor(alive[marked], z)
    return model


def survival_matrix():
    """The posterior of `survival`, with one matrix of states and a Potential."""
    y, first, _ = _survival_data()
    occasion = np.arange(y.shape[1])
    marked = first[:, None] < occasion
    with pm.Model() as model:
        phi, p = _survival_priors(y.shape[1])
        z = pm.Bernoulli("z", 0.5, shape=y.shape)
        alive = pt.where(marked, z, 1)
        moves = pm.logp(pm.Bernoulli.dist(phi * alive[:, :-1]), alive[:, 1:])
        pm.Potential("moves", pt.where(marked[:, 1:], moves, 0))
        pm.Bernoulli("y", p * alive[marked], observed=y[marked])
    return model


def survival_marginal():
    y, first, last = _survival_data()
    occasions = y.shape[1]
    occasion = np.arange(1, occasions)
    known = (first[:, None] < occasion) & (occasion <= last[:, None])
    seen = (y[:, 1:] * known).sum()
    with pm.Model() as model:
        phi, p = _survival_priors(occasions)
        never_again = [pt.ones(())]
        for t in reversed(range(occasions - 1)):
            never_again.insert(0, 1 - phi[t] + phi[t] * (1 - p) * never_again[0])
        pm.Potential("lived", known.sum(0) @ pt.log(phi))
        pm.Potential("seen", seen * pt.log(p) + (known.sum() - seen) * pt.log1p(-p))
        pm.Potential("lost", np.bincount(last, minlength=occasions) @ pt.log(pt.stack(never_again)))
    return model


def _survival_jags():
    y, first, last = _survival_data()
    code = """model {
      for (t in 1:(K - 1)) { phi[t] ~ dunif(0, 1) }
      p ~ dunif(0, 1)
      for (i in 1:length(first)) {
        z[i,first[i]] <- 1
        for (t in (first[i] + 1):K) {
          z[i,t] ~ dbern(phi[t-1] * z[i,t-1])
          y[i,t] ~ dbern(p * z[i,t])
        }
      }
    }"""
    occasion = np.arange(y.shape[1])
    z = np.where(first[:, None] < occasion, occasion <= last[:, None], np.nan)
    return code, {"y": y, "first": first + 1, "K": y.shape[1]}, {"z": z}, ["phi", "p"]


# Hidden Markov model: 3 sticky states, 500 steps, means two standard deviations apart

HMM_CENTRES, HMM_ROWS = np.array([-2.0, 0.0, 2.0]), 1 + 7 * np.eye(3)


def _hmm_data(steps=500):
    rng = np.random.default_rng(6)
    moves, states = 0.025 + 0.925 * np.eye(3), [0]
    while len(states) < steps:
        states.append(rng.choice(3, p=moves[states[-1]]))
    return rng.normal(HMM_CENTRES[states], 1)


def _hmm_priors():
    moves = pm.Dirichlet("P", HMM_ROWS)
    return moves, pm.Normal("mu", HMM_CENTRES, 1), pm.HalfNormal("sigma", 2)


def hmm(steps=500):
    y = _hmm_data(steps)
    with pm.Model() as model:
        moves, mu, sigma = _hmm_priors()
        z = pm.Categorical("z", np.ones(3) / 3, shape=len(y))
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]))
        pm.Normal("y", mu[z], sigma, observed=y)
    return model


def hmm_marginal():
    y = _hmm_data()

    def forward(emission, previous, moves):
        return emission + pt.logsumexp(previous[:, None] + moves, axis=0)

    with pm.Model() as model:
        moves, mu, sigma = _hmm_priors()
        emissions = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
        paths = pytensor.scan(
            forward, emissions[1:], emissions[0], pt.log(moves), return_updates=False
        )
        pm.Potential("y", pt.logsumexp(paths[-1]))
    return model


def _hmm_jags():
    code = """model {
      for (k in 1:3) { P[k,1:3] ~ ddirch(rows[k,]); mu[k] ~ dnorm(centre[k], 1) }
      sigma ~ dnorm(0, 0.25) T(0,)
      z[1] ~ dcat(c(1, 1, 1))
      for (t in 2:length(y)) { z[t] ~ dcat(P[z[t-1],]) }
      for (t in 1:length(y)) { y[t] ~ dnorm(mu[z[t]], 1 / sigma^2) }
    }"""
    y = _hmm_data()
    inits = {"mu": HMM_CENTRES, "z": np.abs(y[:, None] - HMM_CENTRES).argmin(1) + 1}
    return code, {"y": y, "rows": HMM_ROWS, "centre": HMM_CENTRES}, inits, ["P", "mu", "sigma"]


def _hmm_relabel(draws):
    """States in the order of their means."""
    order = draws["mu"].argsort(-1)
    rows = np.take_along_axis(draws["P"], order[..., None], -2)
    moves = np.take_along_axis(rows, order[..., None, :], -1)
    return draws | {"P": moves, "mu": np.sort(draws["mu"], -1)}


# Latent Dirichlet allocation: 9 passages in three languages, 3 topics


def _lda_data():
    d = load("three_men")
    return d["word"], d["doc"], int(d["word"].max()) + 1, int(d["doc"].max()) + 1


def _lda_priors(words, docs):
    theta = pm.Dirichlet("theta", np.full(3, 0.5), shape=(docs, 3))
    return theta, pm.Dirichlet("phi", np.full(words, 0.5), shape=(3, words))


def lda():
    word, doc, words, docs = _lda_data()
    with pm.Model() as model:
        theta, phi = _lda_priors(words, docs)
        z = pm.Categorical("z", theta[doc])
        pm.Categorical("word", phi[z], observed=word)
    return model


def lda_marginal():
    word, doc, words, docs = _lda_data()
    counts = np.zeros((docs, words))
    np.add.at(counts, (doc, word), 1)
    with pm.Model() as model:
        theta, phi = _lda_priors(words, docs)
        pm.Potential("word", counts * pt.log(theta @ phi))
    return model


def _lda_jags():
    word, doc, words, docs = _lda_data()
    code = """model {
      for (m in 1:M) { theta[m,1:3] ~ ddirch(rep(0.5, 3)) }
      for (k in 1:3) { phi[k,1:V] ~ ddirch(rep(0.5, V)) }
      for (n in 1:length(word)) { z[n] ~ dcat(theta[doc[n],]); word[n] ~ dcat(phi[z[n],]) }
    }"""
    inits = {"z": np.random.default_rng(8).integers(1, 4, len(word))}
    return code, {"word": word + 1, "doc": doc + 1, "V": words, "M": docs}, inits, ["theta", "phi"]


def _lda_relabel(draws):
    """Topic k is the one that favours word k, which occurs only in the kth language."""
    orders = np.array(list(itertools.permutations(range(3))))
    order = orders[draws["phi"][..., orders, np.arange(3)].sum(-1).argmax(-1)]
    return {
        "theta": np.take_along_axis(draws["theta"], order[..., None, :], -1),
        "phi": np.take_along_axis(draws["phi"], order[..., None], -2),
    }


# N-mixture with a covariate on abundance and on detection: 200 sites, 3 visits


def _nmixture_priors(x):
    a, b = pm.Normal("a", 0, 3, shape=2), pm.Normal("b", 0, 3, shape=2)
    return pt.exp(a[0] + a[1] * x), pm.math.invlogit(b[0] + b[1] * x)


def nmixture():
    d = load("counts")
    with pm.Model() as model:
        rate, p = _nmixture_priors(d["x"])
        n = pm.Poisson("n", rate)
        pm.Binomial("y", n[:, None], p[:, None], observed=d["y"])
    return model


def nmixture_marginal():
    """Abundance is summed out exactly: the posterior's long ridge defeats a modest truncation.

    The product of choose(n, y) over visits is a polynomial in n, and so a finite sum of terms
    choose(n, k). Each of these has the Poisson mean rate**k / k!.
    """
    d = load("counts")
    y = d["y"]
    k = np.arange(y.sum(1).max() + 1)
    ways = special.comb(k[:, None], y[:, None]).prod(-1).round()
    weights = np.column_stack([np.diff(ways, order)[:, 0] for order in k]) / special.factorial(k)
    with pm.Model() as model:
        rate, p = _nmixture_priors(d["x"])
        missed = rate * (1 - p) ** 3
        summed = pt.log((weights * pt.exp(k * pt.log(missed)[:, None])).sum(1))
        pm.Potential("y", summed + missed - rate + y.sum(1) * pm.math.logit(p))
    return model


def _nmixture_jags():
    d = load("counts")
    code = """model {
      for (k in 1:2) { a[k] ~ dnorm(0, 1 / 9); b[k] ~ dnorm(0, 1 / 9) }
      for (i in 1:length(x)) {
        n[i] ~ dpois(exp(a[1] + a[2] * x[i]))
        logit(p[i]) <- b[1] + b[2] * x[i]
        for (j in 1:3) { y[i,j] ~ dbin(p[i], n[i]) }
      }
    }"""
    return code, d, {"n": d["y"].max(1) + 1}, ["a", "b"]


# Kuo and Mallick's variable selection: 442 diabetes patients, 10 correlated predictors


def _selection_data():
    return [(v - v.mean(0)) / v.std(0) for v in load("diabetes").values()]


def selection():
    x, y = _selection_data()
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.5, shape=10)
        effect = pm.Deterministic("effect", gamma * pm.Normal("beta", 0, 0.5, shape=10))
        pm.Normal("y", x @ effect, pm.HalfNormal("sigma", 1), observed=y)
    return model


def _selection_jags():
    x, y = _selection_data()
    code = """model {
      for (k in 1:10) {
        gamma[k] ~ dbern(0.5); beta[k] ~ dnorm(0, 4); effect[k] <- gamma[k] * beta[k]
      }
      sigma ~ dnorm(0, 1) T(0,)
      centre <- x %*% effect
      for (i in 1:length(y)) { y[i] ~ dnorm(centre[i], 1 / sigma^2) }
    }"""
    return code, {"x": x, "y": y}, {"gamma": np.ones(10, int)}, ["effect", "sigma"]


# Stochastic block model: Zachary's karate club, 34 members, 2 blocks


def _blocks_data():
    ties = np.zeros((34, 34), int)
    ties[tuple(load("karate")["edges"].T)] = 1
    one, other = np.triu_indices(34, 1)
    return one, other, (ties + ties.T)[one, other]


def blocks():
    """`tie` is the chance of a tie within block 0, between the blocks, and within block 1."""
    one, other, y = _blocks_data()
    with pm.Model() as model:
        share, tie = pm.Beta("share", 1, 1), pm.Beta("tie", 1, 1, shape=3)
        z = pm.Bernoulli("z", share, shape=34)
        pm.Bernoulli("y", tie[z[one] + z[other]], observed=y)
    return model


def _blocks_jags():
    one, other, y = _blocks_data()
    code = """model {
      share ~ dbeta(1, 1)
      for (k in 1:3) { tie[k] ~ dbeta(1, 1) }
      for (i in 1:34) { z[i] ~ dbern(share) }
      for (n in 1:length(y)) { y[n] ~ dbern(tie[1 + z[one[n]] + z[other[n]]]) }
    }"""
    inits = {"z": np.random.default_rng(11).integers(0, 2, 34)}
    return code, {"y": y, "one": one + 1, "other": other + 1}, inits, ["share", "tie"]


def _blocks_relabel(draws):
    """Block 1 is the smaller."""
    swap = draws["share"] > 0.5
    return {
        "share": np.where(swap, 1 - draws["share"], draws["share"]),
        "tie": np.where(swap[..., None], draws["tie"][..., ::-1], draws["tie"]),
    }


# Block-binomial SIR epidemic: influenza among 763 boys over 14 days


def _epidemic_start(in_bed):
    """Daily infections and recoveries that follow the counts exactly."""
    change = np.diff(in_bed, prepend=1)
    recovered = np.maximum(np.r_[1, in_bed[:-1]] // 4, -change)
    return change + recovered, recovered


def epidemic():
    d = load("influenza")
    with pm.Model() as model:
        beta, gamma = pm.Gamma("beta", 2, 1), pm.Gamma("gamma", 2, 4)
        susceptible, ill, days = int(d["boys"]) - 1, 1, []
        for t in range(len(d["in_bed"])):
            risk = 1 - pt.exp(-beta * ill / d["boys"])
            infected = pm.Binomial(f"infected{t}", susceptible, risk)
            recovered = pm.Binomial(f"recovered{t}", ill, 1 - pt.exp(-gamma))
            susceptible, ill = susceptible - infected, ill + infected - recovered
            days.append(ill)
        pm.Poisson("in_bed", pt.stack(days) + 0.1, observed=d["in_bed"])
    return model


def _epidemic_jags():
    d = load("influenza")
    code = """model {
      beta ~ dgamma(2, 1)
      gamma ~ dgamma(2, 4)
      S[1] <- boys - 1
      ill[1] <- 1
      for (t in 1:length(in_bed)) {
        infected[t] ~ dbin(1 - exp(-beta * ill[t] / boys), S[t])
        recovered[t] ~ dbin(1 - exp(-gamma), ill[t])
        S[t+1] <- S[t] - infected[t]
        ill[t+1] <- ill[t] + infected[t] - recovered[t]
        in_bed[t] ~ dpois(ill[t+1] + 0.1)
      }
    }"""
    infected, recovered = _epidemic_start(d["in_bed"])
    return code, d, {"infected": infected, "recovered": recovered}, ["beta", "gamma"]


JAGS = {
    "closed": _closed_jags,
    "heterogeneous": _heterogeneous_jags,
    "occupancy": _occupancy_jags,
    "survival": _survival_jags,
    "hmm": _hmm_jags,
    "lda": _lda_jags,
    "nmixture": _nmixture_jags,
    "selection": _selection_jags,
    "blocks": _blocks_jags,
    "epidemic": _epidemic_jags,
}

# Where labels are exchangeable: from a dict of draws to the same with the labels in a fixed order.
RELABEL = {"hmm": _hmm_relabel, "lda": _lda_relabel, "blocks": _blocks_relabel}
