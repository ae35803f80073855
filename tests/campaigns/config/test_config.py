import re
import shutil
import subprocess
import sys

import pytest
import yaml

from campaigns import ConfigError
from campaigns._config.catalogue import PACKAGED, Catalogue
from campaigns._config.grid import Point
from campaigns._config.job import make_job
from campaigns._config.overrides import split_overrides
from campaigns._config.parts import Parts
from campaigns._config.plan import make_plan
from campaigns._settings.keys import DEFAULTS, KEYS
from campaigns.run import main
from msgamp.algorithms import REGISTRY
from tests.support import ROOT, write


def plan(words, *folders, **more):
    return make_plan(split_overrides(words.split()), folders, **more)


def names(words, *folders, **more):
    return [job.name for job in plan(words, *folders, **more).jobs]


def test_the_grid_equals_hydras_own_sweep(tmp_path):
    words = "snr=range(0,5,4) algo=msgamp,arbp scenario=paper,massive_mimo L=16 T=${L} sparsity=window"
    shutil.copytree(PACKAGED / "scenario", tmp_path / "conf" / "scenario")
    values = {key: value for key, value in DEFAULTS.items() if key != "scenario"}
    write(tmp_path, "conf/config.yaml", yaml.safe_dump({"defaults": ["_self_", {"scenario": "paper"}], **values}))
    write(
        tmp_path, "stock.py", f"import hydra\nhydra.main({str(tmp_path / 'conf')!r}, 'config', '1.3')(lambda c: None)()"
    )
    subprocess.run([sys.executable, "stock.py", "-m", *words.split(), "hydra.sweep.dir=out"], cwd=tmp_path, check=True)
    stock, parts = [], Parts(Catalogue())
    for path in tmp_path.glob("out/*/.hydra/config.yaml"):
        config = yaml.safe_load(path.read_text().replace("${L}", "16"))
        stock.append(make_job(Point(config), parts).cell.key)
    assert len(stock) == 8
    assert sorted(stock) == sorted(job.cell.key for job in plan(words).jobs)


@pytest.mark.parametrize("experiment", Catalogue().names("experiment"))
def test_shipped_experiments_plan(experiment):
    assert plan(f"experiment={experiment}").campaign == experiment


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("algo=GAMP snr=4,4.0,-0.0", ["gamp snr=4", "gamp snr=0"]),
        ("snr=0:2:5,10", ["arbp snr=0", "arbp snr=2", "arbp snr=4", "arbp snr=10"]),
        ("snr=[0.3:-0.1:0.1]", ["arbp snr=0.3", "arbp snr=0.2", "arbp snr=0.1"]),
        ("rho=[0.1:0.1:0.2] M=2:2", ["arbp snr=10 rho=0.1", "arbp snr=10 rho=0.2"]),
        ("N=64,128 snr=1.000", ["arbp snr=1 N=64", "arbp snr=1 N=128"]),
        ("snr=[0,4]", ["arbp snr=0", "arbp snr=4"]),
        ("snr=sort(range(0,5,2),reverse=true)", ["arbp snr=4", "arbp snr=2", "arbp snr=0"]),
        ("snr=sort(sweep=range(1,0,-0.4))", ["arbp snr=0.2", "arbp snr=0.6", "arbp snr=1"]),
        ("snr=range(-0.4,0.1,0.2)", ["arbp snr=-0.4", "arbp snr=-0.2", "arbp snr=0"]),
        ("+snr=−3 T=96,null damping=null,adaptive", ["arbp damping=adaptive snr=-3 T=96"]),
        (
            "algo=gamp,msgamp scheduler=aud,rbp",
            ["gamp snr=10", "msgamp scheduler=aud snr=10", "msgamp scheduler=rbp snr=10"],
        ),
        (
            "algo=genie,hygamp sparsity=window,frame",
            ["genie snr=10", "hygamp sparsity=window snr=10", "hygamp sparsity=frame snr=10"],
        ),
        ("rho=0.1,[0.1,0.2],[0.1,0.1]", ["arbp snr=10 rho=0.1", "arbp snr=10 rho=[0.1,0.2]"]),
        ("algo=glob(o*)", ["oarbp snr=10", "ohygamp snr=10"]),
        ("traffic=synchronous T=1", ["arbp snr=10 T=1 traffic=synchronous"]),
        ("experiment=massive N=500 algo=gamp", ["gamp snr=10 N=500 active_devices=4"]),
    ],
)
def test_input_as_people_type_it(words, expected):
    assert names(words) == expected


def test_a_cells_identity():
    (first,), (second,) = plan("snr=4 trials=1e4 workers=0").jobs, plan("snr=4.0 N=1.28e2 campaign=x").jobs
    assert first.rule.trials == 10_000
    assert first.cell.key == second.cell.key != plan("snr=4 seed=1").jobs[0].cell.key
    assert plan("campaign=1e3").campaign == "1e3"
    assert plan("time_budget=1.5h").time_budget == 5400


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("snr=10 tx_power_dbm=23", "snr and tx_power_dbm contradict each other"),
        ("scenario=massive_mimo K=5 rho=0.05", "K and rho contradict each other"),
        ("scenario=cell_free algo=somp", "somp cannot take several access points"),
        ("algo=ep sparsity=window", "ep takes only sparsity=frame,antenna"),
        ("K=5", "it needs traffic=synchronous"),
        ("noise_dbm=-90", "it needs tx_power_dbm"),
        ("tx_power_dbm=0 noise_dbm=-10", "link budget's SNR"),
        ("model_options.k=1", "a model with that option"),
        ("metrics=top_k", "DIR/metric/"),
        ("pilots=none.mat", "there is no file none.mat"),
        ("stop_below=0.1", "needs a sweep"),
        ("target_pfa=0.1,0.2", "cannot be swept"),
        ("snrr=3", "did you mean 'snr'"),
        ("m=3", "did you mean 'M'"),
        ("algo=hygam", "did you mean 'hygamp'"),
        ("pilots=gauss", "did you mean 'gaussian'"),
        ("experiment=papr", "did you mean 'paper'"),
        ("snr=nan", "snr must be a finite number"),
        ("snr=0:10:2", "the order is first:step:last"),
        ("rho=0.01:0.05", "give its step"),
        ("snr=0:0:1", "fewer than two"),
        ("seed=0:1e9", "limit of 20,000"),
        ("N=1,024", "write N=1024, or for the sweep 'N=[1,24]'"),
        ("N=512,1,024", "write N=512,1024,"),
        ("trials=2,500", "write trials=2500, or for the sweep 'trials=[2,500]'"),
        ("trials=100,000", "write trials=100000,"),
        ("trials=1.000", "write trials=1000, or trials=1"),
        ("iterations=1.000,2.500", "write iterations=1000,2500"),
        ("campaign=${oc.env:NO_SUCH_VARIABLE}", "NO_SUCH_VARIABLE, which is not set"),
        ("snr=0, 4", "without spaces"),
        ("snr=range(5,0)", "no values"),
        ("snr=range(0,5,0)", "cannot read"),
        ("snr=1 snr=2", "twice"),
        ("snr=", "snr"),
        ("M=0", "M must be at least 1"),
        ("M=1.5", "whole number"),
        ("M=true", "M must be"),
        ("rho=1.2", "rho must be below 1"),
        ("rho=0.99", "L/(L+guard)"),
        ("rho=[0.2,0.1]", "[low,high]"),
        ("T=16", "T >= L"),
        ("window_step=66", "at most 65"),
        ("scheduler=aud", "scheduler applies to no cell"),
        ("algo=gamp sparsity=window", "sparsity applies to no cell"),
        ("options.level=1", "applies to no cell"),
        ("algo=vamp damping=adaptive", "does not apply to vamp"),
        ("campaign=../up", "not a path"),
        ("campaign=/tmp/x", "not a path"),
        ("campaign=a\\b", "not a path"),
        ("workers=1,2", "cannot be swept"),
        ("workers=0 ray.address=auto", "workers=0"),
        ("hydra/launcher=joblib", "no effect"),
        ("seed=range(0,1000000000000)", "limit of 20,000"),
        ("seed=range(0,1000) snr=range(0,50)", "50,000 cells"),
        ("N=1e9", "memory"),
        ("snr=" + "[" * 500 + "]" * 500, "nested"),
        ("T=${nothing}", "cannot resolve"),
        ("--snr 4", "unrecognized"),
        ("--config-dir nowhere", "not a folder"),
    ],
)
def test_wrong_input_is_refused_in_a_line_before_anything_starts(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert message.count("\n") == 1
    assert not list(tmp_path.iterdir())


MINE = "# Résumé of a test\nsnr: [0, 4]\nalgo: GAMP\ntrials: 1e2\n"
HYDRA_STYLE = """# a comment first
# @package _global_
defaults:
  - override /algo: gamp
  - _self_
trials: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr: range(0,5,4)
"""


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("experiment/mine.yaml", MINE),
        ("experiment/mine.yml", MINE.encode("utf-8-sig")),
        ("experiment/mine.YAML", MINE.replace("\n", "\r\n").encode("cp1252")),
        ("experiment/mine.yaml", MINE.encode("utf-16")),
        ("experiment/mine.yaml", MINE.encode("utf-16-be")),
        ("experiment/mine.yaml", HYDRA_STYLE.encode("utf-8-sig")),
        ("experiment/mine.yaml", "grids:\n- {snr: 0}\n- {snr: '4'}\nalgo:\tgamp\ntrials: 0100\n"),
        ("mine.yaml", "snr: 0:4:4\nalgo: gamp\ntrials: 100"),
        ("mine.yaml", "snr:\n- 0:4:4\nalgo: gamp\ntrials: ${oc.env:NO_SUCH_VARIABLE,100}"),
        ("mine.yaml", "---\nsnr: 0,4\nalgo: gamp\ntrials: 100"),
    ],
)
def test_files_as_people_save_them(tmp_path, name, content):
    write(tmp_path, name, content)
    result = plan("experiment=mine", tmp_path)
    assert [(job.name, job.rule.trials) for job in result.jobs] == [("gamp snr=0", 100), ("gamp snr=4", 100)]
    assert result.campaign == "mine"


def test_a_guessed_code_page_is_announced_where_it_matters(tmp_path, capsys):
    write(tmp_path, "one.yaml", "# café\nsnr: 1".encode("cp1252"))
    write(tmp_path, "two.yaml", "campaign: café".encode("cp1252"))
    plan("experiment=one", tmp_path)
    assert not capsys.readouterr().err
    assert plan("experiment=two", tmp_path).campaign == plan("campaign=cafe\u0301").campaign == "café"
    assert "read as cp1252: campaign: café" in capsys.readouterr().err


def test_users_files_win_and_build_on_each_other(tmp_path):
    write(tmp_path, "experiment/paper.yaml", "snr: 1\nscenario: cell\nshadowing_db: 0\nmin_distance: 0.1")
    write(tmp_path, "experiment/more.yaml", "defaults: [paper]\nM: 3")
    write(tmp_path, "config.yaml", "N: 64")
    write(tmp_path, "algo/bold.yaml", "estimator: msgamp\noptions: {scheduler: sequential, iterations: 3}")
    assert names("experiment=more", tmp_path) == ["arbp snr=1 N=64 M=3 path_loss_exponent=3.76"]
    assert plan("algo=bold", tmp_path).jobs[0].cell.arguments["scheduler"] == "sequential"


def test_a_config_dir_that_is_not_used_is_pointed_out(tmp_path):
    write(tmp_path, "experiment/mine.yaml", MINE)
    assert "experiment=NAME" in plan("", tmp_path).notes[0]


BOMB = "a: &a [1,1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{k}: &{k} [{','.join(['*' + j] * 10)}]\n" for j, k in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("trails: 5", "'trails' in .*mine.yaml: did you mean 'trials'"),
        ("snr: 1\nsnr: 2", "line 2: snr is given twice"),
        ("snr: .nan", "finite"),
        ("trials: 1.000", "write trials=1000"),
        ("N: [1,024]", "write N=1024"),
        ("trials: 2,500", "write trials=2500"),
        ("ray:\n\taddress: x", "tabs"),
        ("snr=4", "key: value"),
        ("# nothing", "empty"),
        ("snr: !!python/object/apply:os.getpid []", "constructor"),
        ("defaults: [mine]", "circle"),
        ("snr: &a [*a]", "nested"),
        ("snr: " + "[" * 5000 + "]" * 5000, "nested"),
        (BOMB, "50,000 values"),
        ("#" * (2 << 20), "1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_wrong_files_are_named(tmp_path, content, cause):
    write(tmp_path, "experiment/mine.yaml", content)
    with pytest.raises(ConfigError, match=cause):
        plan("experiment=mine", tmp_path)


@pytest.mark.parametrize(
    ("definition", "source", "cause"),
    [
        ("estimator: gone.py:f", "", "cannot find gone.py"),
        ("estimator: own.py:g", "def f(problem): ...", "no attribute 'g'"),
        ("estimator: own.py:f", "def f(:", "SyntaxError"),
        ("estimator: own.py:f", "def f(problem, size): ...", "needs a value for 'size'"),
        ("estimator: own.py:f\noptions: {levl: 1}", "def f(problem, level=0): ...", "did you mean 'level'"),
        ("estimater: gamp", "", "did you mean 'estimator'"),
    ],
)
def test_wrong_plug_ins_are_named(tmp_path, definition, source, cause):
    write(tmp_path, "algo/own.yaml", definition)
    write(tmp_path, "own.py", source)
    with pytest.raises(ConfigError, match=cause):
        plan("algo=own", tmp_path)


def test_help_lists_everything_and_imports_nothing_heavy(tmp_path):
    (tmp_path / "conf.py").write_text("raise SystemExit('the user has a conf.py')")
    code = "import sys; from campaigns.run import main; main(['--help'])"
    code += "; print({'ray', 'mlflow', 'numba'} & set(sys.modules))"
    text = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env={"PYTHONPATH": str(ROOT)}, text=True)
    assert all(word in text for word in (*KEYS, *REGISTRY, "examples"))
    assert text.endswith("set()\n")
    listed = re.findall(r"^  ([\w.]+)=", text, re.MULTILINE)
    assert len(listed) == len(set(listed))
    assert {"algo", "snr", "N", "L", "M", "trials"} <= set(listed[:13])


def test_cfg_prints_the_configuration_and_m_may_stand_anywhere(capsys):
    assert main(["snr=0,4", "-m", "--cfg", "M=4"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["snr"], config["M"], config["algo"]) == ([0, 4], 4, "arbp")


def test_cfg_tells_a_sweep_of_rho_from_a_range(tmp_path, capsys):
    for typed in ("rho=0.1,0.2", "rho=[0.1,0.2]"):
        assert main(["--cfg", typed]) == 0
        write(tmp_path, "printed.yaml", capsys.readouterr().out)
        assert names("experiment=printed", tmp_path) == names(typed)


@pytest.mark.parametrize("name", ["1.10", "2025_03_10", "no", "1e3", "0x1F", "2025-03-10"])
def test_names_keep_their_text(tmp_path, name):
    write(tmp_path, f"algo/{name}.yaml", f"estimator: gamp\nlabel: {name}")
    write(tmp_path, "mine.yaml", f"campaign: {name}\nalgo: [{name}, genie]")
    for result in (plan("experiment=mine", tmp_path), plan(f"campaign={name} algo={name},genie", tmp_path)):
        assert (result.campaign, result.jobs[0].label, result.jobs[0].cell.settings["algo"]) == (name,) * 3


def test_the_environment_gives_names_and_sweeps(tmp_path, monkeypatch):
    monkeypatch.setenv("JOB", "007")
    monkeypatch.setenv("SNRS", "0,4")
    write(tmp_path, "mine.yaml", "campaign: job_${oc.env:JOB}\nsnr: ${oc.env:SNRS}")
    for result in (plan("experiment=mine", tmp_path), plan("campaign=job_${oc.env:JOB} snr=${oc.env:SNRS}")):
        assert (result.campaign, [job.name for job in result.jobs]) == ("job_007", ["arbp snr=0", "arbp snr=4"])


def test_a_sweep_that_may_be_one_number_is_pointed_out():
    assert "write N=2500" in plan("N=2,500").notes[0]
    assert not plan("N=64,128").notes


def test_a_later_layer_replaces_a_rival_key():
    exact, bernoulli = (
        plan(words).jobs[0].cell.settings for words in ("scenario=massive_mimo K=7", "scenario=crowded_slot rho=0.1")
    )
    assert (exact.get("K"), exact.get("rho"), bernoulli.get("K"), bernoulli.get("rho")) == (7, None, None, 0.1)
    assert names("scenario=cell path_loss_exponent=0 shadowing_db=0") == ["arbp snr=10"]
