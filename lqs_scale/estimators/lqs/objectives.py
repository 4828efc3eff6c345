"""The exact objective of every trial on all rows."""

from lqs_scale.core.blocks import Job, Tally
from lqs_scale.core.options import Options
from lqs_scale.engine.ranking import Ranking, quantiles
from lqs_scale.engine.trials import Trials
from lqs_scale.inference.sums import Sums, early_jobs


def score(
    trials: Trials, options: Options, ranking: Ranking | None = None, also: Job | None = None
) -> tuple[Trials, Sums | None, Tally]:
    """Takes one or two passes if the rows are not in memory, and fewer for what `ranking` knows already.

    `also` shares the first pass, and its tally is returned last. As soon as the winner is nearly known, the sums for
    its scale and refit share a pass too.
    """
    rows, betas, sums = trials.rows, trials.unscored(), None
    if rows.complete:
        return trials.scored(quantiles(rows, betas, rows.q)), None, rows.run(also)[0]
    ranking, shared = (ranking or Ranking.of(rows, rows.q)).including(betas), Tally()
    while True:
        leader = None if sums else ranking.leader(betas)
        early = early_jobs(rows, trials.basis, leader, rows.q, options.cutoff) if leader else ()
        if not (ranking.job or also or early):
            return trials.scored(ranking.values(betas)), sums, shared
        counted, found, *tallies = rows.run(ranking.job, also, *early)
        ranking, shared, also = ranking.after(counted), found if also else shared, None
        sums = Sums(*early, *tallies) if early else sums
