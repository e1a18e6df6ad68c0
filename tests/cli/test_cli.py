import csv
import json
import os
import pty
import select
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray
from oracles import close

import lindflow as lf
from lindflow._cli import main
from lindflow._files.results import atomic

CHAIN = "--length 4 --J 1.3 --rate 0.7 0.4 --occupation 3 0.5"
SYSTEM = lf.chain(4, 1.3, (0.7, 0.4), (3, 0.5))
ODD_NAME = "=$\\frac$[b]\x1b"


@pytest.fixture
def shell(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("odd.toml").write_text(
        f"[chain]\nlength = 3\n[reservoirs.{json.dumps(ODD_NAME)}]\nsites = 0\nrate = 1\noccupation = 2"
    )

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["lindflow", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        captured = capsys.readouterr()
        assert stop.value.code == status, captured.err
        return captured.err if status else json.loads(captured.out) if "--json" in line else captured.out

    return run


def test_steady(shell):
    printed = shell(f"steady {CHAIN} --dephasing 0.1 --json")
    assert list(printed) == ["currents", "populations", "method", "error"]
    close(printed["currents"]["right"], -lf.paper.current(4, 1.3, (0.7, 0.4), (3, 0.5), 0.1))
    assert len(shell("steady --length 1000000").splitlines()) < 10
    assert lf.__version__ in shell("--version")
    assert "--dephasing" in shell("steady --help")


def test_the_other_commands_print_what_the_library_gives(shell):
    close(
        shell(f"evolve {CHAIN} --time 2 --points 3 --initial 1 --json")["populations"],
        lf.evolve(SYSTEM, [0, 1, 2], 1).populations,
    )
    close(shell(f"spectrum {CHAIN} --json")["decay_rates"], lf.spectrum(SYSTEM).decay_rates)
    close(shell(f"cumulants {CHAIN} --reservoir right --order 3 --json")["cumulants"], lf.cumulants(SYSTEM, "right", 3))
    printed = shell(f"distribution {CHAIN} --link 1,2 --json")
    close(printed["pdf"], lf.paper.bond_current_pdf(printed["values"], 1, 4, 1.3, (0.7, 0.4), (3, 0.5)))


def test_evolve_starts_from_sites_or_orbitals_and_reports_bonds(shell):
    printed = shell("evolve --length 2 --rate 0 --site 0 --time 2 --points 3 --bond 0,1 --json")
    close(printed["transferred"]["0,1"], np.sin([0, 0.5, 1]) ** 2, atol=1e-12)
    Path("psi.txt").write_text("0.6 0.8j\n")
    printed = shell("evolve --length 2 --rate 0 --initial psi.txt --orbitals --time 1 --bond 0,1 --json")
    close(printed["currents"]["0,1"][0], 0.48)
    assert "right: -0.25" in shell("evolve --length 3 --occupation 0 --site 0 --time inf --plot p.png --out r.nc")


@pytest.mark.parametrize(
    "command",
    [
        "steady",
        "evolve",
        "spectrum",
        "emission",
        "coherence",
        "distribution",
        "distribution --kind measured",
        "cumulants",
        "sweep --over dephasing=0,1",
    ],
)
def test_every_command_writes_every_format(shell, command):
    assert "\x1b" not in shell(f"{command} odd.toml --out r.csv --plot r.png")
    printed = shell(f"{command} odd.toml --out r.json --json")
    shell(f"{command} odd.toml --out r.nc")
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    with Path("r.csv").open() as file:
        rows = list(csv.reader(file))
    assert len(rows) > 2
    assert not any(cell.startswith("=") for row in rows for cell in row)
    document = json.loads(Path("r.json").read_text())
    assert printed.items() <= document.items()
    with xarray.open_dataset("r.nc") as data:
        assert data.attrs["lindflow_version"] == document["lindflow_version"] == lf.__version__
        assert json.loads(data.attrs["model"]) == document["model"]
        assert ODD_NAME in document["model"]["reservoirs"]
        assert len(data.data_vars)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def write_half():
        with atomic(tmp_path / "r.csv") as temporary:
            temporary.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "r.csv").write_text("old")
    with pytest.raises(lf.ModelError, match="No space"):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_sweep_averages_and_resumes(shell):
    line = (
        "sweep --over length=4,6 --over left.rate=0.1:10:3:log --disorder 2 --seed 3 --realisations 5 --store s --json"
    )
    printed = shell(line)
    currents = [
        lf.steady_state(lf.chain(6, rate=(10, 1), onsite=lf.anderson(6, 2, 3 + k))).current("left") for k in range(5)
    ]
    expected = [np.mean(currents), np.exp(np.mean(np.log(currents))), np.std(currents, ddof=1) / 5**0.5]
    close([printed[name][1][2][0] for name in ("mean", "typical", "standard_error")], expected)
    assert shell(line + " --plot s.svg") == printed == shell(line.replace("--store s", "--workers 2"))
    assert "different sweep" in shell(line + " --dephasing 1", status=2)


def test_flags_override_the_file(shell):
    Path("m.toml").write_text("[chain]\nlength = 4\n[reservoirs.left]\nrate = 0.3")
    close(shell("steady m.toml --rate 5 2 --json")["currents"]["left"], lf.paper.current(4, rate=(5, 2)))


@pytest.mark.parametrize(
    "flags",
    [
        "--rate 0.5 --occupation 3 1 m.toml",
        "--occupation 3 1 --rate 0.5 m.toml",
        "m.toml --occupation=3 1 --rate=0.5",
        "m.toml --occupation 3 --rate 0.5 0.5 --set right.occupation=1",
        "m.toml --set rate=0.5 --set occupation=[3,1]",
    ],
)
def test_one_number_is_for_both_ends(shell, flags):
    Path("m.toml").write_text("[chain]\nlength = 4")
    close(shell(f"steady --json {flags}")["currents"]["left"], lf.paper.current(4, rate=0.5, occupation=(3, 1)))


def test_sweep_over_a_lattice_and_a_potential(shell):
    Path("m.toml").write_text(
        "dephasing = 1\nlattice = { length = 9, width = 1 }\nfibonacci.strength = 1\n[reservoirs]\n"
        "a = { edge = 'left', rate = 1, occupation = 1 }\nb = { edge = 'right', rate = 1, occupation = 0 }"
    )
    printed = shell("sweep m.toml --length 4 --over width=2,3 --over strength=0,2 --json --store s")
    ends = {"a": lf.Reservoir(range(3), 1, 1), "b": lf.Reservoir(range(-3, 0), 1, 0)}
    strip = lf.System(lf.lattice(4, 3, onsite=np.repeat([2, -2, 2, 2], 3)), ends, dephasing=1)
    close(printed["current"][1][1][0], lf.steady_state(strip).current("a"))
    close(printed["current"][0][0][0], 2 * lf.paper.current(4, dephasing=1))  # a clean strip is independent chains
    assert "--set NAME.rate" in shell("steady m.toml --rate 1", status=2)


def test_flags_say_how_to_read_files(shell):
    Path("h.csv").write_text("0;-0,5\n0;0")
    Path("e.txt").write_text("0,5\n0,5")
    Path("m.toml").write_text("hamiltonian = 'h.csv'\nreservoirs.a = { sites = [0, 1], rate = 1, occupation = 1 }")
    close(shell("spectrum m.toml --hermitian upper --transpose --json")["energies"], [-0.5, 0.5])
    close(shell("spectrum m.toml --hermitian upper --onsite e.txt --decimal , --json")["energies"], [0, 1])
    assert "overwritten" in shell("steady m.toml --hermitian upper --out h.csv", status=2)


def test_sweep_goes_on_after_a_failure(shell):
    printed = shell("sweep --length 3 --over dephasing=1,-1 --json --out r.nc")
    assert printed["current"] == [[0.125, -0.125], [None, None]]
    assert printed["failures"][0]["point"] == {"dephasing": -1}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("steady", "--length"),
        ("steady --length 3 --rate -1 1", "rate must be at least 0, got -1"),
        ("steady --length 3 --dephasing nan", "dephasing must be finite"),
        ("steady --length three", "--length"),
        ("steady --length 3 --J 0", "1 dark mode"),
        ("steady --length 3 --set tilt", "NAME=VALUE"),
        ("steady --length 3 --set flux=1", "unknown parameter 'flux'"),
        ("steady --length 3 --set length=4", "already given"),
        ("steady --length 3 --set aubry_andre.phase=1", "lacks the key 'strength'"),
        ("steady --length 3 --decimal ,", "none is named"),
        ("steady absent.toml", "absent.toml"),
        ("steady --length 3 --out r.xlsx", ".csv"),
        ("steady --length 3 --plot absent/p.png", "folder"),
        ("distribution --length 3 --link up", "'left', 'right'"),
        ("distribution --length 3 --dephasing 1", "lf.sample"),
        ("evolve --length 3 --rate 0 0", "--time"),
        ("evolve --length 3 --site 3", "from 0 to 2"),
        ("evolve --length 3 --site 1 --initial 1", "either"),
        ("evolve --length 3 --orbitals", "--initial FILE"),
        ("evolve --length 3 --bond left", "two sites"),
        ("sweep --length 3 --over dephasng=1,2", "Did you mean 'dephasing'"),
        ("sweep --length 3 --over J=1:2", "--over takes"),
        ("sweep --length 3 --realisations 4", "--disorder"),
        ("paper odd.toml", "folder"),
        ("steady --length 3 --onsite ~nobody.txt", "cannot be read"),
        ("steady h.npz", "TOML"),
        ("sweep --length 3 --over J=1,2 --store r.json --out r.json", "overwritten"),
        ("sweep --length 3 --over J=1,2 --over chain.J=3", "twice"),
        ("sweep --length 3 --disorder 1 --realisations 99999999999999999999", "limit"),
    ],
)
def test_bad_input_ends_with_one_message(shell, line, message):
    assert message in shell(line, status=2)


def test_paper(shell):
    shell("paper figures")
    assert len(list(Path("figures").iterdir())) == 15
    bins = np.loadtxt("figures/distributions.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
    counts, expected = bins[:, 2:].T * 8800 * (bins[:, 1] - bins[:, 0])
    assert np.mean((counts - expected) ** 2 / expected) < 1.4
    table = np.loadtxt("figures/correlations.csv", delimiter=",", skiprows=1, usecols=range(1, 8))
    close(table, lf.paper.correlations(6, rate=0.5, occupation=(100, 1)))


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_uniform_chain_loads_nothing_heavy():
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); sys.argv[1:] = ['steady', '--length=9']"
    code += "; from lindflow._cli import main; main()"
    assert not {"numba", "matplotlib", "scipy", "xarray", "flint"} & set(python(code).split())


def test_a_name_that_the_terminal_cannot_show(tmp_path):
    (tmp_path / "m.toml").write_text(
        "chain.length = 2\nreservoirs.'é' = {sites = 0, rate = 0, occupation = 0}", "utf-8"
    )
    code = f"import sys; sys.argv[1:] = ['steady', r'{tmp_path}/m.toml']; from lindflow._cli import main; main()"
    assert r"current \xe9" in python(code, PYTHONIOENCODING="ascii")


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # A file in place of each cache folder blocks even root.
    package = shutil.copytree(
        Path(lf.__file__).parent, tmp_path / "lindflow", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "_kernels" / "__pycache__").touch()
    blocked = str(package / "py.typed")
    code = "import lindflow as lf; state = lf.steady_state(lf.chain(4, dephasing=1), method='general')"
    code += "; print(lf.__file__, state.current('left'))"
    printed = python(code, PYTHONPATH=str(tmp_path), HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR="").split()
    assert printed[0].startswith(str(tmp_path))
    close(float(printed[1]), 0.1)


def test_long_work_shows_progress_and_stops_on_interrupt(tmp_path):
    terminal, child_end = pty.openpty()
    arguments = f"evolve --length 400 --dephasing 0.5 --time 3000 --out {tmp_path}/r.csv".split()
    options = {
        "stderr": child_end,
        "env": os.environ | {"TERM": "xterm"},
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen([sys.executable, "-m", "lindflow", *arguments, "--points", "20000"], **options) as child:
        try:
            seen, deadline = b"", time.monotonic() + 120
            while b"Evolution" not in seen:
                assert time.monotonic() < deadline
                assert child.poll() is None
                seen += os.read(terminal, 4096) if select.select([terminal], [], [], 0.1)[0] else b""
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
            assert b"Traceback" not in os.read(terminal, 65536)
        finally:
            child.kill()
            os.close(terminal)
            os.close(child_end)
    assert not list(tmp_path.iterdir())


def test_emission_and_coherence_agree_with_python(shell):
    state = lf.steady_state(SYSTEM)
    found = shell(f"emission {CHAIN} --site -1 --min-frequency -1 --max-frequency 2 --points 4 --json")
    close(found["spectrum"], lf.emission_spectrum(state, 3, [-1, 0, 1, 2]))
    found = shell(f"coherence {CHAIN} --site 1 --earlier 0 --time 2 --points 3 --json")
    close(found["coherence_imag"], lf.coherence(state, 1, 0, [0, 1, 2]).imag)
    assert "out of range" in shell(f"emission {CHAIN} --site 4", status=2)
    assert "must be below" in shell(f"emission {CHAIN} --min-frequency 1 --max-frequency 0", status=2)


def test_the_spectrum_of_a_system_that_grows(shell):
    Path("laser.toml").write_text("[chain]\nlength = 2\n[reservoirs.medium]\nkind = 'gain'\nsites = [0, 1]\nrate = 1.5")
    found = shell("spectrum laser.toml --json --plot rates.png")
    close(found["decay_rates"], [-0.5, -0.5])
    assert found["relaxation_time"] is None


def test_gradient(shell):
    printed = shell("gradient --length 4 --dephasing 1 --json --out found.nc --plot found.png")
    close(printed["dephasing"], [-0.01, -0.02, -0.02, -0.01])  # of I = 1 / (4 + 2 Σ over bonds of their mean κ)
    close(printed["occupation"]["right"], -0.1)
    close(xarray.load_dataset("found.nc")["bond_real"], printed["bonds"]["real"])
    assert Path("found.png").stat().st_size > 10_000
    Path("weights.txt").write_text("1\n1\n1\n1\n")
    shell("gradient --length 4 --populations weights.txt --out found.csv")
    rows = {tuple(row[:2]): row[2] for row in csv.reader(Path("found.csv").read_text().splitlines())}
    close(float(rows["occupation", "left"]), 2.0)
    assert "the current (2, 1)" in shell("gradient --length 4 --current 2,1")
    assert "bonds" not in shell("gradient --length 1 --out single.nc")
    assert "not both" in shell("gradient --length 4 --current left --populations 1", 2)
    assert "would be overwritten" in shell("gradient --length 4 --populations found.csv --out found.csv", 2)
