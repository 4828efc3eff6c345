"""The tables on which the rules are tried, each with its model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tests import samples


@dataclass(frozen=True, eq=False)
class Design:
    """A table and a model of its column `y`. A design equals only itself, so that its fits can be cached."""

    name: str
    table: pd.DataFrame
    features: tuple[str, ...] = ("x", "treated")
    """Columns of numbers. The first takes many values, and the last is 0 or 1."""
    dummies: tuple[str, ...] = ()
    """Further terms, as the formula spells them."""
    absorbed: tuple[str, ...] = ()
    clusters: tuple[str, ...] | None = None
    weight_kind: str | None = None
    """If there is one, the column `w` holds the weights."""
    by: str | None = None

    @property
    def formula(self):
        terms = " + ".join([*self.dummies, *self.features])
        if self.absorbed:
            return f"y ~ {terms} | {' + '.join(self.absorbed)}"
        return f"y ~ {terms}"

    @property
    def groups(self):
        """The rows of each fit, by the key of their group. Without groups the only key is None."""
        if self.by is None:
            return {None: self.table}
        return dict(list(self.table.groupby(self.by)))

    @property
    def observations(self):
        """The number of rows in the first fit, with each counted as often as its frequency says."""
        rows = next(iter(self.groups.values()))
        return int(rows.w.sum()) if self.weight_kind == "frequency" else len(rows)

    def but(self, **fields):
        return replace(self, **fields)

    def with_columns(self, **columns):
        return self.but(table=self.table.assign(**columns))


def written(design, folder):
    """The path of a Parquet file that holds the table in four row groups."""
    path = folder / f"{design.name}.parquet"
    design.table.to_parquet(path, row_group_size=len(design.table) // 4)
    return path


def feature(generator, n):
    """Gaussian values on a binary grid, to which a large number can be added without rounding."""
    return np.round(generator.normal(size=n) * 2**16) / 2**16


def cross_section(n, seed):
    """A third of the rows are treated. The noise has σ = 1, and every thirteenth response is wild."""
    generator = np.random.default_rng(seed)
    row = np.arange(n)
    table = pd.DataFrame({"x": feature(generator, n), "treated": 1.0 * (row % 3 == 0)})
    table["zone"] = generator.choice(["north", "south"], n)
    table["shop"] = row * 2 // n
    table["y"] = 1 + 2 * table.x + table.treated + generator.normal(size=n) + 12 * (row % 13 == 5)
    return table


def panel(firms, years, seed, treated_states=None):
    """A difference in differences with σ = 1 and no bad row. A state has four firms, and is treated from half time."""
    generator = np.random.default_rng(seed)
    firm = np.repeat(np.arange(firms), years)
    year = np.tile(np.arange(years), firms)
    effect = generator.normal(0, 3, firms)[firm]
    table = pd.DataFrame({"firm": firm, "year": 2000 + year, "state": firm // 4})
    table["x"] = feature(generator, len(table)) + np.round(effect / 3)
    table["treated"] = 1.0 * ((table.state < (treated_states or firms // 10)) & (year >= years // 2))
    table["y"] = 2 * table.x + table.treated + effect + 0.5 * year + generator.normal(size=len(table))
    return table


def workers_and_firms(seed):
    """A fifth of 200 workers move once. Only they link the 20 firms, whose effects differ by 10 σ."""
    generator = np.random.default_rng(seed)
    worker = np.repeat(np.arange(200), 4)
    year = np.tile(np.arange(4), 200)
    first, second = generator.integers(0, 20, (2, 200))
    has_moved = (generator.random(200) < 0.2)[worker] & (year >= 2)
    table = pd.DataFrame({"worker": worker, "firm": np.where(has_moved, second[worker], first[worker])})
    table["x"] = feature(generator, 800)
    table["treated"] = 1.0 * (generator.random(800) < 0.3)
    effects = generator.normal(0, 10, 20)[table.firm] + generator.normal(0, 3, 200)[worker]
    table["y"] = 2 * table.x + table.treated + effects + generator.normal(size=800)
    return table


def rounded(table):
    """Whole numbers, so that many rows are tied or equal."""
    return table.assign(x=table.x.round(), y=table.y.round())


def with_rare_zone(table):
    return table.assign(zone=table.zone.mask(table.index < 4, "west"))


def with_skewed_weights(table, seed):
    """Whole weights, most of them 1 or 2 and a few of them dozens."""
    return table.assign(w=np.ceil(np.random.default_rng(seed).lognormal(0, 1.3, len(table))))


def with_heavy_firm(table):
    """The first firm holds 55% of the weight."""
    others = table.firm.nunique() - 1
    return table.assign(w=np.where(table.firm == 0, round(others * 55 / 45), 1.0))


def without_cluster_effects(table, seed):
    """With few clusters and independent noise, the two-way covariance often has a negative eigenvalue."""
    return table.assign(y=2 * table.x + np.random.default_rng([1, seed]).normal(size=len(table)))


def unbalanced(table, seed):
    """Each firm keeps its own share of its rows, and some keep only one."""
    generator = np.random.default_rng(seed)
    share = generator.uniform(0.15, 1, table.firm.nunique())[table.firm]
    return table[generator.random(len(table)) < share].reset_index(drop=True)


def public(package, item, keep=(), **columns):
    """The complete rows of a public table. Each of `columns` is an expression in the table's own names."""
    source = samples.real(package, item)
    made = {name: source.eval(expression).astype(float) for name, expression in columns.items()}
    return source[list(keep)].assign(**made).dropna().reset_index(drop=True)


TWO_WAYS = ("firm", "year")

TREATMENT = Design("treatment", cross_section(120, 0))
TIES = Design("ties", rounded(cross_section(120, 1)))
RARE_LEVEL = Design("rare_level", with_rare_zone(cross_section(100, 2)), dummies=("zone",))
SKEWED_WEIGHTS = Design("skewed_weights", with_skewed_weights(cross_section(100, 3), 3), weight_kind="relative")
ONE_TREATED_STATE = Design("one_treated_state", panel(32, 4, 4, treated_states=1), clusters=("state",))
TWO_WAY_CLUSTERS = Design(
    "two_way_clusters", without_cluster_effects(panel(10, 5, 7, treated_states=1), 7), clusters=TWO_WAYS
)
GROUPS = Design("groups", cross_section(150, 6), by="shop")
CARS = Design("cars", public("datasets", "mtcars", y="mpg", x="hp", treated="am"))
WITHOUT_ABSORBED_FACTORS = [
    TREATMENT,
    TIES,
    RARE_LEVEL,
    SKEWED_WEIGHTS,
    ONE_TREATED_STATE,
    TWO_WAY_CLUSTERS,
    GROUPS,
    CARS,
]

FIRMS = Design("firms", panel(60, 10, 3), absorbed=TWO_WAYS)
FIRMS_BY_STATE = Design("firms_by_state", panel(80, 4, 11), absorbed=TWO_WAYS, clusters=("state",))
FIRMS_ONE_TREATED_STATE = FIRMS_BY_STATE.but(name="firms_one_treated_state", table=panel(80, 4, 23, treated_states=1))
FIRMS_TWO_WAY_CLUSTERS = Design("firms_two_way_clusters", panel(30, 6, 21), absorbed=TWO_WAYS, clusters=TWO_WAYS)
TWO_PERIODS = Design("two_periods", panel(100, 2, 14), absorbed=TWO_WAYS)
UNBALANCED = Design("unbalanced", unbalanced(panel(60, 8, 15), 15), absorbed=TWO_WAYS)
TIED_FIRMS = Design("tied_firms", rounded(panel(60, 6, 16)), absorbed=TWO_WAYS)
HEAVY_FIRM = Design("heavy_firm", with_heavy_firm(panel(60, 8, 17)), absorbed=TWO_WAYS, weight_kind="relative")
WORKERS = Design("workers", workers_and_firms(27), absorbed=("worker", "firm"))
GUNS = Design(
    "guns",
    public("AER", "Guns", ("state", "year"), y="log(violent)", x="prisoners", treated="law == 'yes'"),
    absorbed=("state", "year"),
)
JOB_TRAINING = Design(
    "job_training",
    public("wooldridge", "jtrain", ("fcode", "year"), y="hrsemp", x="lemploy", treated="grant"),
    absorbed=("fcode", "year"),
)
WEEKS_WORKED = Design(
    "weeks_worked",
    public("AER", "PSID7682", ("id", "year"), y="weeks", x="log(wage)", treated="union == 'yes'"),
    absorbed=("id", "year"),
)
PANELS = [
    FIRMS,
    FIRMS_BY_STATE,
    FIRMS_ONE_TREATED_STATE,
    FIRMS_TWO_WAY_CLUSTERS,
    TWO_PERIODS,
    UNBALANCED,
    TIED_FIRMS,
    HEAVY_FIRM,
    WORKERS,
    GUNS,
    JOB_TRAINING,
    WEEKS_WORKED,
]

# These are for the estimators that take few rows only, whose cost doubles with each further row.
FEW_ROWS = Design("few_rows", cross_section(7, 20))
FEW_ROWS_IN_GROUPS = Design("few_rows_in_groups", cross_section(12, 21), by="shop")
SMALL = [FEW_ROWS, FEW_ROWS_IN_GROUPS]

# This has more rows than the fixture `small_memory` lets a fit hold.
LARGE = Design("large", cross_section(4500, 70))

EVERY_DESIGN = [*WITHOUT_ABSORBED_FACTORS, *PANELS, *SMALL]
