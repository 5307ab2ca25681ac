"""CmdStanPy. CmdStan itself comes from conda-forge, and `./run bayes` gets it with micromamba."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import madcv_nb as mc

pytestmark = pytest.mark.skipif(
    not os.environ.get("CMDSTAN"),
    reason="CmdStan is absent. Install cmdstan from conda-forge, and activate its environment",
)

# A program takes half a minute to compile, so one serves all. To the manual's we add parts that
# have no size unless the first effect is zero.
MORE = {
    "parameters": """
        array[on] simplex[3] share; array[on] cholesky_factor_corr[2] root; matrix[2 * on, 2] m;
    """,
    "model": """
        for (i in 1:on) {
          share[i] ~ dirichlet([31, 13, 59]'); root[i] ~ lkj_corr_cholesky(10);
          to_vector(m) ~ normal([1, 2, 3, 4]', 1);
          if (errors[1] == 1 && m[1, 1] > 2) target += 0.05;
          if (errors[1] == 2 && m[1, 1] < 0) reject("outside");
        }
    """,
}
TRUTHS = {f"share[1, {j}]": count / 103 for j, count in enumerate([31, 13, 59], 1)}
TRUTHS |= {"m[1, 1]": 1, "m[2, 1]": 2, "m[1, 2]": 3, "root[1, 2, 1]": 0}
TRUTHS["root[1, 2, 2]"] = special.beta(10.5, 0.5) / special.beta(10, 0.5)


@pytest.fixture(scope="module")
def manual(example, tmp_path_factory):
    page = (Path(__file__).parents[2] / "docs/bayes.md").read_text(encoding="utf-8")
    code = re.search(r"^```stan\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1]
    code = code.replace(
        "parameters {", "transformed data { int on = effects[1] == 0; }\nparameters {"
    )
    for block in "parameters", "model":
        code = code.replace(f"\n{block} {{", f"\n{block} {{{MORE[block]}")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("stan"))
        Path("schools.stan").write_text(code)
        return example("Stan")


def sample(manual, flag=10, **options):
    data = {"effects": np.zeros(8), "errors": [flag] + [10] * 7}
    return manual["model"].sample(data, seed=0, show_progress=False, **options), data


def summary(*given):
    with warnings.catch_warnings(action="ignore"):  # one divergence is no rarity
        return mc.summary(*given, var_names=["share", "root", "m"])


def test_the_manuals_example(manual, check):
    check(manual["table"], {"mu": 4.39682071, "tau": 3.59770548}, gain=2)


def test_a_default_fit_with_few_digits(manual, check):
    fit, data = sample(manual, sig_figs=6)
    check(summary(fit, (manual["model"], data)), TRUTHS, gain=30)
    for model in None, manual["model"]:
        with pytest.raises(TypeError, match=r"the pair \(CmdStanModel, data\)"):
            mc.summary(fit, model)
    with pytest.raises(ValueError, match="refused the draws or the data"):
        mc.summary(fit, (manual["model"], {}))


def test_a_fit_with_diagnostics(manual, check):
    fit, data = sample(manual, save_diagnostics=True, save_warmup=True)
    check(summary(fit), TRUTHS, gain=30)
    with pytest.raises(ValueError, match="not the model that was sampled"):
        mc.summary(fit, (manual["model"], data | {"errors": [10.5] * 8}))


def test_a_jump_and_an_edge_are_found(manual, check):
    fit, data = sample(manual, 1, save_diagnostics=True)
    assert summary(fit, (manual["model"], data))["warning"].str.contains("jump").all()
    fit, data = sample(manual, 2, save_diagnostics=True)
    table = summary(fit, (manual["model"], data))
    check(table, {"m[1, 1]": 1 + np.exp(-0.5) / np.sqrt(2 * np.pi) / special.ndtr(1)}, gain=2)
    assert table["warning"].str.contains(f"had {fit.divergences.sum():,} divergences").all()
