# Build from the root of the checkout. docs/cluster.md has the command.
FROM rayproject/ray:2.61.0-py311-cpu
ENV RAY_USAGE_STATS_ENABLED=0
COPY --chown=ray pyproject.toml constraints.txt README.md LICENSE /tmp/source/
COPY --chown=ray lqs_scale /tmp/source/lqs_scale
RUN pip install --no-cache-dir --constraint /tmp/source/constraints.txt /tmp/source && lqs-scale compile
