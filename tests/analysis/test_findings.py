"""The text of findings, in Python and on the command line."""

import copy
import pickle

import numpy as np
import pytest

import jaxobs as jo
from jaxobs.analysis.diagnostics.findings import Findings
from jaxobs.errors import Message, with_options

K = np.arange(4000)
T = K / 1000
NOISE = np.random.default_rng(0).normal(0, 0.01, len(K))
WAVE = np.sin(T) + NOISE
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 100.0)
TONE = jo.SinusoidObserver(None, band=2 * np.pi * np.array([45, 65]))
BURSTS = K // 4 * 0.004 + K % 4 * 2e-6


@pytest.mark.parametrize(
    ("observer", "t", "y", "argument", "option"),
    [
        (CHAIN, T, K % 360, "wrap=360 to GuardedObserver or to differentiate", "--wrap 360"),
        (CHAIN, T, WAVE + 9 * (K == 900), "GuardedObserver(observer, gate=6)", "--gate 6"),
        (
            CHAIN,
            T,
            WAVE + 9 * (K // 10 == 90),
            "set this finding's rows of y to NaN",
            "use --despike",
        ),
        (CHAIN, BURSTS, np.sin(K / 20) + NOISE, "rate=", "--rate"),
        (CHAIN, T, K // 200, "loss='smoothed'", "--loss smoothed"),
        (CHAIN, T, 850 + WAVE, "x0='auto'", "--x0 auto"),
        (TONE, T, np.sin(2 * np.pi * 70 * T) + NOISE, "narrow=True", "--narrow"),
    ],
    ids=["wrapping", "a spike", "a run", "bursts", "quantisation", "far start", "outside band"],
)
def test_a_remedy_knows_the_option_for_its_argument(observer, t, y, argument, option):
    log = jo.Log(t, y)
    (finding,) = jo.diagnose(jo.estimate(observer, log), log)
    assert argument in finding.remedy
    assert with_options(finding.remedy) == finding.remedy.replace(argument, option)


def test_findings_are_reworded_for_a_command_also_after_copying():
    remedy = Message("Give x0='auto'.", "Give --x0 auto.")
    plain = jo.Finding("far start", 1, 0.0, "y[1] is far.", str(remedy))
    findings = Findings(
        jo.Finding("far start", channel, 0.0, "y[1] is far.", remedy) for channel in (1, None)
    )
    for same in (findings, copy.deepcopy(findings), pickle.loads(pickle.dumps(findings))):
        assert same == findings and same[0] == plain and hash(same[0]) == hash(plain)
        assert same.renamed(["a", r"b\1"]).lines() == [
            r"! b\1 is far. Give --x0 auto.",
            "! y[1] is far. Give --x0 auto.",
        ]
        assert same.renamed().lines() == ["! y[1] is far. Give --x0 auto."] * 2
