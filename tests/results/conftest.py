import pytest


def entry(name, value, unadjusted):
    return {
        "name": name,
        "estimate": value,
        "interval": [value - 0.04, value + 0.04],
        "standard_error": 0.02,
        "truth": value + 0.01,
        "truth_error": None,
        "estimates": {
            "unadjusted": {"value": unadjusted, "interval": [unadjusted - 0.03, unadjusted + 0.03]},
            "balanced": {"value": value - 0.02, "interval": [value - 0.09, value + 0.05]},
            "paper": {"value": value + 0.07, "interval": None},
        },
        "diagnostics": {"effective_sample_size": 9120.4, "largest_weight_share": 0.002, "imbalance": None},
        "checks": [
            {
                "name": "effective_sample_size",
                "label": "Effective sample size",
                "value": 9120.4,
                "threshold": 100,
                "passed": True,
                "advice": "Log more of this policy's actions.",
            }
        ],
        "warnings": [],
        "sensitivity": {
            "errors": [0, 0.01, 0.05, 0.1],
            "low": [value - 6 * error for error in (0, 0.01, 0.05, 0.1)],
            "high": [value + 5 * error for error in (0, 0.01, 0.05, 0.1)],
            "model_range": None,
        },
        "histograms": {
            "ratio": {"edges": [0, 0.5, 1, 1.5, 2], "counts": [10, 400, 300, 20]},
            "weights": {"edges": [-1, 0, 1, 2, 3, 4], "counts": [3, 500, 200, 20, 7]},
        },
        "action_shares": [0.2, 0.8],
    }


def pair(first, second, value, reach):
    return {
        "first": first,
        "second": second,
        "estimate": value,
        "interval": [value - reach, value + reach],
        "distinguishable": abs(value) > reach,
        "reversing_error": 0.09,
    }


def made_up_document():
    return {
        "format": 1,
        "objective": "average",
        "gamma": None,
        "level": 0.95,
        "identification": "proxy",
        "policies": [entry("treat", -2.41, -4.1), entry("wait", -3.44, -2.1)],
        "differences": [pair("treat", "wait", 1.03, 0.06)],
        "logging": {
            "estimate": -2.43,
            "interval": [-2.46, -2.40],
            "mean_reward": -2.43,
            "differences": [
                pair("treat", "logging policy", 0.02, 0.05),
                pair("wait", "logging policy", -1.01, 0.05),
            ],
        },
        "confounder": {
            "kind": "discrete",
            "levels": ["calm", "flare"],
            "prior": [0.7, 0.3],
            "action_shares": [[0.8, 0.2], [0.1, 0.9]],
            "mean_reward": [-1.2, -5.3],
            "certainty": 0.82,
            "views": ["fever"],
            "labeled_share": 0.0,
            "notes": [],
        },
        "logs": {
            "source": "ward.csv",
            "rows": 50_000,
            "transitions": 49_000,
            "trajectories": 1000,
            "actions": ["low", "high"],
            "action_shares": [0.6, 0.4],
            "notes": ["Ignored: nurse."],
        },
        "run": {"settings": {"seed": 0, "ratio": "game"}, "versions": {"torchope": "0.1.0"}},
    }


@pytest.fixture
def document():
    return made_up_document()
