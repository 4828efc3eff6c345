import json
import signal
import subprocess
import sys
import time
from functools import partial

import pyarrow.parquet as pq
import pytest

from lqs_scale import InputError, load
from lqs_scale.cli import main
from lqs_scale.core.options import as_keywords
from tests import samples
from tests.groups.shops import shops

KEYS = "format_version target n rows_dropped q intercept coefficients objective lower_bound bound_scope status method"


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run the command line in this process, in a folder that holds data.parquet."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["lqs-scale", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capfd.readouterr())

    assert call("generate", "data.parquet", "--n", "400", "--p", "3")[0] == 0
    return call


def test_help_imports_nothing_heavy():
    for arguments in (["--help"], ["fit", "--help"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *samples.command(*arguments)[1:]], capture_output=True
        )
        imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
        assert done.returncode == 0 and "typer" in imported
        assert not imported & {"ray", "numba", "faiss", "sklearn", "pyarrow"}


def test_groups_are_fitted_scored_and_reported(cli, tmp_path):
    pq.write_table(shops([30, 30, 2]), "shops.parquet")
    status, out, _ = cli("fit", "shops.parquet", "--by", "shop", "--out", "groups.parquet", "--json")
    assert (status, [row["status"] for row in json.loads(out)]) == (0, ["optimal", "optimal", "failed"])
    out = cli("score", "groups.parquet", "shops.parquet", "--out", "scores")[1]
    assert "2 without a prediction (0 in unseen groups, 2 in groups with no fit)" in out
    assert cli("report", "groups.parquet", "--out", "page.html")[0] == 0
    assert "2 fitted (2 proved optimal), 1 failed" in (tmp_path / "page.html").read_text()
    status, _, err = cli("fit", "shops.parquet", "--by", "shop", "--q", "500")
    assert status == 1 and "no group could be fitted; in the first, q = 500 is out of range" in err


def test_json_is_the_model_file_and_nothing_else_reaches_stdout(cli, tmp_path):
    flags = ["--clusters", "10,20", "--solver", "gurobi", "--ray", "off", "--out", "model.json", "--json"]
    status, out, err = cli("fit", "data.parquet", *flags)
    model = json.loads(out)
    assert (status, out) == (0, (tmp_path / "model.json").read_text())
    assert set(model) >= {*KEYS.split(), "seed", "aggregation", "candidates"}
    assert set(model["aggregation"]) >= {"clusters", "D", "two_d", "corrected_bound"}
    assert "target 'y'; features 'x1', 'x2', 'x3'" in err
    assert cli("score", "model.json", "data.parquet", "--out", "scores")[1].startswith("Scored 400 rows")


def test_the_summary_fits_a_screen_leads_with_mm_and_disowns_2d(cli):
    out, verbose = (cli("fit", "data.parquet", "--clusters", "10", "--ray", "off", *v)[1] for v in ([], ["--verbose"]))
    assert out.splitlines()[2].split()[:3] == ["term", "MM", "s.e."] and len(out.splitlines()) <= 24
    *rest, last = out.splitlines()
    assert "proved" in out and "candidates" in last and "2D" in last and "no guarantee" in last
    assert not any(word in line for line in rest for word in ("candidate", "starts", "2D", "bound"))
    assert "Corrected bound" in verbose and "Corrected bound" not in out


def test_every_command_applies_the_fit_that_the_model_keeps(cli, tmp_path):
    out = cli("fit", "data.parquet", "--method", "search", "--use", "mm", "--out", "model.json")[1]
    assert "use the MM column by default; for LQS give --use lqs." in out

    def outputs(*flags):
        scored = cli("score", "model.json", "data.parquet", "--out", "scores", "--overwrite", *flags)
        query = cli("export", "model.json", "--from", "t", *flags)
        reported = cli("report", "model.json", "data.parquet", "--out", "page.html", *flags)
        assert (scored[0], query[0], reported[0]) == (0, 0, 0)
        return pq.read_table("scores").to_pydict(), query[1], (tmp_path / "page.html").read_text()

    kept = outputs()
    assert kept == outputs("--use", "mm")
    assert all(one != other for one, other in zip(kept, outputs("--use", "lqs"), strict=True))


@pytest.mark.parametrize(
    ("flag", "entries", "expected"),
    [
        ("features", "a,b c", ("a", "b", "c")),
        ("features", '"a,b" c', ("a,b", "c")),
        ("categorical", "a b", ("a", "b")),
        ("absorb", "a,b c:d", ("a", "b", "c:d")),
        ("cluster-errors", "a b", ("a", "b")),
        ("cluster-errors", "a a,b", ("a", "b")),
        ("formulations", "big-m k-sum,bm", ("big-m", "k-sum", "bm")),
        ("clusters", "10,20 30", (10, 20, 30)),
        ("lambdas", "1,1 0.5", (1, 1, 0.5)),
        ("squares", "1 1,0", (1, 1, 0)),
    ],
)
def test_a_repeated_list_flag_adds_up(cli, monkeypatch, flag, entries, expected):
    given = {}

    def note_the_options(data, options, control):
        given.update(as_keywords(options))
        raise InputError("that is all")

    monkeypatch.setattr("lqs_scale.api.fits.run_fit", note_the_options)
    cli("fit", "data.parquet", *(word for entry in entries.split() for word in (f"--{flag}", entry)))
    assert given[flag.replace("-", "_")] == expected


def test_keys_and_kept_columns_add_up(cli):
    pq.write_table(shops([40, 40]).append_column("day", [[0, 1] * 40]), "shops.parquet")
    out = cli("fit", "shops.parquet", "--by", "shop", "--by", "day", "--use", "mm", "--out", "groups.parquet")[1]
    assert "in 4 groups of shop, day" in out
    assert load("groups.parquet")[0, 1].use == "mm"
    cli("score", "groups.parquet", "shops.parquet", "--out", "scores", "--keep", "day,x", "--keep", "z")
    assert pq.read_table("scores").column_names[:4] == ["day", "x", "z", "prediction"]


def test_a_single_flag_finds_a_column_whose_name_holds_a_comma(cli):
    pq.write_table(shops([20] * 12).rename_columns(["a,b", "a", "b", "y"]), "odd.parquet")
    fit = ["fit", "odd.parquet", "--features", "a,b", "--estimator", "ls"]
    assert "Absorbed: a,b (12 levels)" in cli(*fit, "--absorb", "a,b")[1]
    assert "clustered by a,b (12 clusters)" in cli(*fit, "--cluster-errors", "a,b", "--out", "model.json")[1]
    cli("score", "model.json", "odd.parquet", "--out", "scores", "--keep", "a,b")
    assert pq.read_table("scores").column_names[:2] == ["a,b", "prediction"]


def test_column_names_stay_text(cli):
    names = ["[bold]a[/bold] :smile:", "b\x1b[2J", "c,d", "y"]
    pq.write_table(pq.read_table("data.parquet").rename_columns(names), "odd.parquet")
    _, out, err = cli("fit", "odd.parquet", "--features", f'{names[0]},{names[1]},"c,d"')
    assert names[0] in out and "c,d" in out and "\x1b" not in out + err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.parquet", "does not exist"),
        ("fit *.nothing", "no data files match"),
        ("fit corrupt.parquet", "damaged or not Parquet"),
        ("fit data.parquet --target x11", "did you mean 'x1'"),
        ("fit data.parquet --features x1,y", "also a feature"),
        ("fit data.parquet --q 401", "from 5 to 400"),
        ("fit data.parquet --q 4", "from 5 to 400"),
        ("fit short.parquet", "too few rows"),
        ("fit ids.parquet --features x1,id", "'id' has 400 distinct values and looks like an ID"),
        ("fit ids.parquet --target id", "not numbers"),
        ("fit data.parquet --clusters many", "whole numbers"),
        ("fit data.parquet --clusters 10 --clusters firm", "give --cluster-errors"),
        ("fit data.parquet --cluster-errors x1,x2 --cluster-errors x3", "one or two columns"),
        ("fit data.parquet --use m", "did you mean 'mm'"),
        ("fit data.parquet --constraint x1>=1 --constraint x1<=0", "infeasible"),
        ("fit data.parquet --out data.parquet", "one of the inputs"),
        ("fit data.parquet --out data.parquet/model.json", "not a writable folder"),
        ("fit data.parquet --ray nonsense", "HOST:PORT"),
        ("score data.parquet data.parquet --out scores", "give the model first"),
        ("generate data.parquet --n 5 --p 1", "--overwrite"),
        ("generate new.parquet --n 5 --p 1 --kind C", "A or B"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, tmp_path, arguments, message):
    data = pq.read_table("data.parquet")
    (tmp_path / "corrupt.parquet").write_bytes((tmp_path / "data.parquet").read_bytes()[:-50])
    pq.write_table(data.slice(0, 4), "short.parquet")
    pq.write_table(data.append_column("id", [[f"k{k}" for k in range(400)]]), "ids.parquet")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = cli(*arguments.split())
    problems = [line for line in err.splitlines() if not line.startswith("note:")]
    assert (status, out, len(problems)) == (1, "", 1)
    assert problems[0].startswith("error: ") and message in problems[0]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("method", ["exact", "mip"])
def test_ctrl_c_returns_the_best_so_far(tmp_path, method):
    pq.write_table(samples.synthetic(150, 14)[0], tmp_path / "hard.parquet")
    arguments = samples.command("fit", tmp_path / "hard.parquet", "--method", method, "--json")
    # A suite that is run in the background ignores Ctrl-C, and the child would inherit that.
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, preexec_fn=heed_ctrl_c, **pipes) as process:
        try:
            process.stderr.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 0 and "stopped early" in err
    assert (json.loads(out)["stopped"], json.loads(out)["status"]) == ("interrupt", "feasible")
