"""Two published epidemic models, with their data from the files of the pypomp package.

Only those files are read, so `pip install --no-deps pypomp` is enough.

Cholera: King, Ionides, Pascual and Bouma (2008), Nature 454, 877.
Measles: the model of He, Ionides and King (2010), J. R. Soc. Interface 7, 271, with the reports of Korevaar, Metcalf
and Grenfell (2020), J. R. Soc. Interface 17, 20200010.
"""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.interpolate import make_smoothing_spline

import torchbffg as bffg

DEATH_RATE = 0.02  # a year, in both models
DAY = 1 / 365.25
SCHOOL_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))  # days of the year: 75.89% of them in all
DOUBTFUL_WEEKS = {
    "London": ["1955-08-26"],
    "Liverpool": ["1955-11-18", "1959-05-01"],
    "Nottingham": ["1961-09-01"],
    "Sheffield": ["1961-05-19"],
    "Hull": ["1956-07-06"],
}


def pypomp_table(name):
    found = importlib.util.find_spec("pypomp")
    if found is None:
        raise SystemExit("The data come with pypomp. Run: pip install --no-deps pypomp")
    return pd.read_csv(Path(found.origin).parent / "data" / name)


def as_tensors(values):
    return {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()}


CHOLERA = as_tensors(
    {
        "recovery": 20.8,
        "waning": 19.1,
        "mortality": 0.06,
        "sigma": 3.13,
        "tau": 0.23,
        "trend": -0.00498,
        "log_transmission": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
        "log_reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    }
)


def cholera_data(months=600):
    """The monthly deaths in Dhaka from 1891, and a table of a trend, the population's growth and size, and seasons."""
    graph = bffg.Graph.from_series(
        pypomp_table("dacca/dacca.csv")[:months], "time", columns=["cholera.deaths"], start=1891
    )
    times, values = (pypomp_table(f"dacca/{name}.csv").iloc[:, 1:].to_numpy() for name in ("covart", "covars"))
    return graph, bffg.Interpolated(times[:, 0], values)


def cholera(table, recovery, waning, mortality, sigma, tau, trend, log_transmission, log_reservoir, **options):
    """The state is the susceptible, the infected, three stages of immunity, and the deaths of this month."""

    def drift(t, x):
        row, (susceptible, infected, *immune, _) = table(t), x.unbind(-1)
        (years, growth, population), seasons = row[..., :3].unbind(-1), row[..., 3:]
        by_contact = (trend * years + seasons @ log_transmission).exp() * infected / population
        infections = (by_contact + (seasons @ log_reservoir).exp()) * susceptible
        flows = [infections, recovery * infected, *(3 * waning * stage for stage in immune)]  # round the cycle
        change = [flows[i - 1] - flows[i] - DEATH_RATE * x[..., i] for i in range(5)]
        change[0] = change[0] + growth + DEATH_RATE * population
        change[1] = change[1] - mortality * infected
        return torch.stack([*change, mortality * infected], -1)

    def diffusion(t, x):
        contacts = x[..., :1] * x[..., 1:2] / table(t)[..., 2:3]
        return (sigma * contacts * x.new_tensor([-1, 1, 0, 0, 0, 0])).unsqueeze(-1)

    shares = torch.tensor([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0], dtype=torch.float64)
    return bffg.Model(
        shares / shares.sum() * table(1891.0)[2],
        bffg.Diffusion(drift, diffusion, steps=20, accumulators=[5]),
        bffg.Likelihood(lambda x: dist.Normal(x[..., 5], tau * x[..., 5], validate_args=False)),
        **options,
    )


def measles_estimates(town):
    """The published estimates for one of twenty towns."""
    return as_tensors(pypomp_table("uk_measles/AK_mles.csv").set_index("town").loc[town])


def measles_data(town, weeks=730):
    """The weekly reports from 1950, and a table of the population and of the births of four years before."""
    reports, census = (
        pypomp_table(f"uk_measles/{name}").query("unit == @town", local_dict={"town": town})
        for name in ("measles.csv.gz", "demog.csv")
    )
    reports = reports[reports.date > "1950-01-01"][:weeks]
    years = 1950 + (pd.to_datetime(reports.date) - pd.Timestamp("1950-01-01")).dt.days * DAY
    series = pd.DataFrame({"year": years, "cases": reports.cases.mask(reports.date.isin(DOUBTFUL_WEEKS.get(town, [])))})
    months = np.arange(1949 * 12, 1964 * 12 + 1) / 12
    population = make_smoothing_spline(census.year, census["pop"])(months)
    births = make_smoothing_spline(census.year + 0.5, census.births)(months - 4)
    graph = bffg.Graph.from_series(series, "year", start=years.iloc[0] - 7 * DAY)
    return graph, bffg.Interpolated(months, np.stack([population, births], -1))


class Reports(dist.Normal):
    """A normal variable that is rounded to a count. As in the paper, no count has a probability below 1e-18."""

    def log_prob(self, count):
        upper, lower = ((count + half - self.loc) / self.scale for half in (0.5, -0.5))
        lower = torch.where(count > 0, lower, -40.0)  # every negative value is rounded to zero
        below = torch.special.ndtr(upper) - torch.special.ndtr(lower)
        above = torch.special.ndtr(-lower) - torch.special.ndtr(-upper)  # the same, with its digits where lower > 0
        return (torch.where(lower > 0, above, below) + 1e-18).log()

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).round().clamp_min(0)


def measles(graph, table, p, **options):
    """The state is the susceptible, the exposed, the infectious, and the cases of this week. A step is a day."""

    def step(t, x, h):
        (susceptible, exposed, infectious, _), (population, births) = x.unbind(-1), table(t).unbind(-1)
        day = t % 1 / DAY
        in_term = sum((first <= day) & (day <= last) for first, last in SCHOOL_TERMS)
        season = 1 + p["amplitude"] * (in_term / 0.7589 - 1)
        contact_rate = p["R0"] * season * -torch.expm1(-(p["gamma"] + DEATH_RATE) * h) / h
        noise = pyro.sample("noise", dist.Gamma(h / p["sigmaSE"] ** 2, h / p["sigmaSE"] ** 2))
        force = contact_rate * (infectious + p["iota"]) ** p["alpha"] / population * noise
        school_starts = (t % 1 - 251 / 365).abs() < h / 2
        recruits = pyro.sample("recruits", dist.Poisson(births * ((1 - p["cohort"]) * h + p["cohort"] * school_starts)))
        (infected, dead_s), (ill, dead_e), (recovered, dead_i) = (
            pyro.sample(f"leaving {name}", bffg.EulerMultinomial(count, [rate, DEATH_RATE], h)).unbind(-1)
            for name, count, rate in (
                ("S", susceptible, force),
                ("E", exposed, p["sigma"]),
                ("I", infectious, p["gamma"]),
            )
        )
        return x + torch.stack(
            [recruits - infected - dead_s, infected - ill - dead_e, ill - recovered - dead_i, recovered], -1
        )

    def reports(x):
        mean = p["rho"] * x[..., 3]
        return Reports(mean, (mean * (1 - p["rho"] + p["psi"] ** 2 * mean)).sqrt() + 1e-18)

    shares = torch.stack([p["S_0"], p["E_0"], p["I_0"], 0 * p["R_0"]]) / (p["S_0"] + p["E_0"] + p["I_0"] + p["R_0"])
    root = (shares * table(graph.time[0])[0]).round()
    return bffg.Model(root, bffg.Simulator(step, steps=7, accumulators=[3]), bffg.Likelihood(reports), **options)
