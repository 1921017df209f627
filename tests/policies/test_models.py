"""Against the real libraries. Each test is skipped where its library is absent.

d3rlpy pins an old Gymnasium, so the `dev` extra leaves it out. To run its tests:

    pip install gym structlog colorama dataclasses-json click && pip install --no-deps d3rlpy
"""

import numpy as np
import pandas as pd
import pytest
import torch

from torchope import Logs, TorchopeError
from torchope.policies import resolve

SIZE = 60
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "ward": RANDOM.choice(["acute", "day", "home"], SIZE),
        "pulse": RANDOM.normal(size=SIZE),
        "age": RANDOM.normal(size=SIZE),
        "bed": RANDOM.choice([0, 2, 3], SIZE),
        "number": np.arange(SIZE) % 3,
        "reward": 0,
    }
)
FRAME["name"] = np.where((FRAME.ward == "day") ^ (FRAME.pulse > 1), "treat", "wait")
POINTS = FRAME[["pulse", "age"]].to_numpy(np.float32)


def laid(policy, state=("pulse", "age"), action="number", frame=FRAME):
    return resolve(policy, Logs.read(frame, columns={"state": state, "action": action})._rows, None)


def agrees(target, expected, cautions=()):
    expected = np.eye(target.probabilities.shape[2])[expected] if expected.ndim == 1 else expected
    assert np.ptp(expected, axis=0).max() > 1e-3, "A constant policy would hide a wrong state."
    np.testing.assert_allclose(target.probabilities[:, 0], expected, atol=1e-6)
    assert len(target.cautions) == len(cautions)
    assert all(part in caution for part, caution in zip(cautions, target.cautions, strict=True))


@pytest.fixture
def linear():
    return pytest.importorskip("sklearn.linear_model")


@pytest.mark.parametrize("named", [True, False])
def test_a_pipeline_gets_its_columns_with_their_own_values(linear, named):
    from sklearn.compose import make_column_transformer
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    seen = FRAME[["pulse", "ward"]] if named else FRAME[["ward", "pulse", "age"]].to_numpy()
    encoder = (OneHotEncoder(handle_unknown="ignore"), ["ward" if named else 0])
    steps = make_column_transformer(encoder, remainder="passthrough"), linear.LogisticRegression()
    pipeline = make_pipeline(*steps).fit(seen, FRAME.name)
    agrees(laid(pipeline, ["ward", "pulse", "age"], "name"), pipeline.predict_proba(seen))


def wrappers():
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.ensemble import VotingClassifier
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import Pipeline

    return {
        "bare": lambda model: model,
        "search": lambda model: GridSearchCV(model, {}, cv=2),
        "after None": lambda model: Pipeline([("skip", None), ("model", model)]),
        "nested": lambda model: Pipeline([("skip", Pipeline([("skip", "passthrough")])), ("model", model)]),
        "calibrated": lambda model: CalibratedClassifierCV(model, cv=2),
        "voting": lambda model: VotingClassifier([("only", model)], voting="soft"),
    }


@pytest.mark.parametrize("wrapper", ["bare", "search", "after None", "nested", "calibrated", "voting"])
def test_a_pipeline_that_skips_its_first_step_gets_its_columns_by_name(linear, wrapper):
    from sklearn.pipeline import Pipeline

    seen = FRAME[["age", "pulse"]]
    pipeline = Pipeline([("scale", "passthrough"), ("model", linear.LogisticRegression())])
    model = wrappers()[wrapper](pipeline).fit(seen, FRAME.name)
    agrees(laid(model, action="name"), model.predict_proba(seen))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_first_step_that_hides_its_columns_is_cautioned(linear):
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.pipeline import make_pipeline

    class Doubled(TransformerMixin, BaseEstimator):
        def fit(self, states, actions):
            return self

        def transform(self, states):
            return 2 * states

    for seen, cautions in ((FRAME[["age", "pulse"]], ["an array of pulse, age"]), (POINTS, [])):
        model = make_pipeline(Doubled(), linear.LogisticRegression()).fit(seen, FRAME.number)
        agrees(laid(model), model.predict_proba(POINTS), cautions)


@pytest.mark.parametrize("wrapper", ["bare", "search", "nested"])
@pytest.mark.parametrize("tuned", [False, True])
def test_a_threshold_decides(linear, wrapper, tuned):
    from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV

    seen, inner = FRAME[["age", "pulse"]], linear.LogisticRegression()
    cut = TunedThresholdClassifierCV(inner, cv=2) if tuned else FixedThresholdClassifier(inner, threshold=0.6)
    model = wrappers()[wrapper](cut).fit(seen, FRAME.name)
    agrees(laid(model, action="name"), (model.predict(seen) == "wait") * 1)


def test_a_threshold_on_a_fitted_classifier_needs_no_fit(linear):
    from sklearn.model_selection import FixedThresholdClassifier

    frozen, seen = pytest.importorskip("sklearn.frozen"), FRAME[["age", "pulse"]]
    fitted = linear.LogisticRegression().fit(seen, FRAME.name)
    for inner in (fitted, frozen.FrozenEstimator(fitted)):
        model = FixedThresholdClassifier(inner, threshold=0.6)
        agrees(laid(model, action="name"), (fitted.predict_proba(seen)[:, 1] >= 0.6) * 1)


def test_values_that_an_encoder_would_ignore_are_cautioned(linear):
    from sklearn.compose import make_column_transformer
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["ward"]))
    search = GridSearchCV(make_pipeline(encoder, linear.LogisticRegression()), {}, cv=2)
    search.fit(FRAME[["ward", "pulse"]].replace("day", "Day"), FRAME.name)
    (caution,) = laid(search, ["ward", "pulse"], "name").cautions
    assert "values of ward: day. It knows Day, acute, home" in caution


def test_classes_are_matched_by_name_and_not_by_place(linear):
    # Capitals sort first, so the classes are in the other order.
    model = linear.LogisticRegression().fit(POINTS, FRAME.name.replace("wait", "Wait"))
    agrees(laid(model, action="name"), model.predict_proba(POINTS)[:, ::-1])


def test_a_classifier_with_no_probabilities_takes_its_prediction(linear):
    model = linear.RidgeClassifier().fit(POINTS, np.where(FRAME.pulse > 0, 2, 0))
    agrees(laid(model), model.predict(POINTS))


def test_a_class_that_was_never_logged_is_counted(linear):
    model = linear.LogisticRegression().fit(POINTS, FRAME.number)
    target = laid(model, frame=FRAME.assign(number=FRAME.number % 2))
    np.testing.assert_allclose(target.unlogged, model.predict_proba(POINTS)[:, 2], atol=1e-6)


def test_a_classifier_of_codes_gets_codes_and_cautions(linear):
    seen = FRAME[["ward", "pulse"]].assign(ward=FRAME.ward.astype("category").cat.codes)
    model = linear.LogisticRegression().fit(seen, (FRAME.name == "wait") * 1)
    cautions = "acute = 0, day = 1, home = 2", "treat = 0, wait = 1"
    agrees(laid(model, ["ward", "pulse"], "name"), model.predict_proba(seen), cautions)


def test_a_classifier_of_arrays_is_cautioned_of_the_columns_order(linear):
    for seen, cautions in ((POINTS, ["file's order (pulse, age)"]), (FRAME[["age", "pulse"]], [])):
        model = linear.LogisticRegression().fit(seen, FRAME.number)
        agrees(laid(model, ["age", "pulse"]), model.predict_proba(seen), cautions)


def test_a_classifier_that_does_not_fit_the_logs_is_refused(linear):
    new = linear.LogisticRegression
    for model, message in [
        (new(), "not a fitted classifier"),
        (linear.LinearRegression().fit(POINTS, FRAME.number), "not a fitted classifier"),
        (new().fit(FRAME[["pulse", "bed"]], FRAME.number), "reads bed, which is not among"),
        (new().fit(POINTS[:, :1], FRAME.number), "reads 1 number, and the state has 2"),
        (new().fit(POINTS, FRAME.number + 1), "actions 1, 2, 3, and the logs have 0, 1, 2"),
    ]:
        with pytest.raises(TorchopeError, match=message):
            laid(model)


def test_a_file_may_hold_a_model_but_a_saved_one_is_not_opened(linear, tmp_path):
    model = linear.LogisticRegression().fit(POINTS, FRAME.number)
    pd.to_pickle(model, saved := tmp_path / "model.pkl")
    (tmp_path / "held.py").write_text(f"import pandas\nmodel = pandas.read_pickle({str(saved)!r})\n")
    agrees(laid(f"{tmp_path}/held.py:model"), model.predict_proba(POINTS))
    with pytest.raises(TorchopeError, match=r"policy=rules\.py:model"):
        laid(saved)


@pytest.fixture
def sb3():
    return pytest.importorskip("stable_baselines3")


def environment(observations=None, actions=None):
    import gymnasium

    class Still(gymnasium.Env):
        observation_space = (
            observations(gymnasium.spaces) if observations else gymnasium.spaces.Box(-9, 9, (2,))
        )
        action_space = actions(gymnasium.spaces) if actions else gymnasium.spaces.Discrete(3)

        def reset(self, **_):
            return self.observation_space.sample(), {}

        def step(self, action):
            return self.observation_space.sample(), 0.0, False, False, {}

    return Still()


def chances(model, seen):
    """By another way than the adapter's: the likelihood that training gives each action."""
    seen = model.policy.obs_to_tensor(seen)[0]
    size = len(seen["pulse"] if isinstance(seen, dict) else seen)
    logs = [model.policy.evaluate_actions(seen, torch.full((size,), action))[1] for action in range(3)]
    return torch.stack(logs, 1).exp().detach().numpy()


@pytest.mark.parametrize(
    ("space", "state", "seen"),
    [
        (None, ["pulse", "age"], POINTS),
        (lambda spaces: spaces.Discrete(4), "bed", np.array([0, 2, 3])),
        (
            lambda spaces: spaces.Dict(bed=spaces.Discrete(4), pulse=spaces.Box(-9, 9, (1,))),
            ["pulse", "bed"],
            {"bed": FRAME.bed.to_numpy(), "pulse": POINTS[:, :1]},
        ),
    ],
)
def test_an_actor_critic_gives_its_distribution(sb3, space, state, seen):
    kind = "MultiInputPolicy" if isinstance(seen, dict) else "MlpPolicy"
    model = sb3.PPO(kind, environment(space), seed=0, policy_kwargs={"ortho_init": False})
    for policy in (model, model.policy):
        agrees(laid(policy, state), chances(model, seen))
    assert model.policy.training


def test_a_q_network_is_greedy(sb3):
    model = sb3.DQN("MlpPolicy", environment(), seed=1, buffer_size=10).learn(4)
    model.exploration_rate = 0.5
    agrees(laid(model), model.q_net(torch.tensor(POINTS)).argmax(1).numpy())
    assert "file's order" in laid(model, ["age", "pulse"]).cautions[0]


def test_observations_are_scaled_as_in_training_or_cautioned(sb3, tmp_path):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    scaler = VecNormalize(DummyVecEnv([environment]))
    model = sb3.A2C("MlpPolicy", scaler, seed=0, policy_kwargs={"ortho_init": False}).learn(5)
    scaled = (POINTS - scaler.obs_rms.mean) / np.sqrt(scaler.obs_rms.var + scaler.epsilon)
    agrees(laid(model), chances(model, scaled))
    model.save(tmp_path / "saved")
    agrees(laid(sb3.A2C.load(tmp_path / "saved", env=scaler)), chances(model, scaled))
    agrees(laid(sb3.A2C.load(tmp_path / "saved")), chances(model, POINTS), ["VecNormalize"])


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("algorithm", "options"), [("A2C", {}), ("DQN", {"buffer_size": 50})])
def test_only_a_lost_scaler_of_observations_is_cautioned(sb3, tmp_path, algorithm, options, scaled):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    world = environment(lambda spaces: spaces.Box(60, 80, (2,), seed=0))
    scaler = VecNormalize(DummyVecEnv([lambda: world]), norm_obs=scaled)
    model = getattr(sb3, algorithm)("MlpPolicy", scaler, seed=0, **options).learn(20)
    model.save(tmp_path / "saved")
    frame = FRAME.assign(pulse=70 + 5 * FRAME.pulse, age=70 + 5 * FRAME.age)
    assert not laid(model, frame=frame).cautions
    cautions = laid(type(model).load(tmp_path / "saved"), frame=frame).cautions
    assert ["VecNormalize" in caution for caution in cautions] == [True] * scaled


def test_an_agent_of_another_world_is_refused(sb3):
    for world, state, message in [
        (environment(actions=lambda spaces: spaces.Box(-1, 1)), ["pulse", "age"], "list of actions"),
        (environment(), "pulse", "reads 2 numbers"),
        (environment(lambda spaces: spaces.Discrete(4)), "pulse", "not in its observation space"),
        (environment(lambda spaces: spaces.Discrete(2)), "bed", "observation that it was trained on"),
    ]:
        with pytest.raises(TorchopeError, match=message):
            laid(sb3.A2C("MlpPolicy", world), state)


@pytest.fixture
def d3rlpy():
    return pytest.importorskip("d3rlpy")


@pytest.mark.parametrize("algorithm", ["DiscreteCQL", "DiscreteBC", "DiscreteSAC"])
def test_an_offline_learner_takes_its_greedy_action(d3rlpy, algorithm):
    torch.manual_seed(0)
    scaler = d3rlpy.preprocessing.StandardObservationScaler(mean=np.array([0.5, 0]), std=np.array([0.1, 0.3]))
    model = getattr(d3rlpy.algos, f"{algorithm}Config")(observation_scaler=scaler).create()
    model.create_impl((2,), 3)
    agrees(laid(model), model.predict(POINTS))
    agrees(laid(model, ["age", "pulse"]), model.predict(POINTS), ["file's order"])


def test_an_offline_learner_that_is_no_such_policy_is_refused(d3rlpy):
    for config, message in [
        (d3rlpy.algos.DiscreteCQLConfig, "no network yet"),
        (d3rlpy.algos.CQLConfig, "list of actions"),
        (d3rlpy.algos.DiscreteDecisionTransformerConfig, "remembers earlier steps"),
    ]:
        with pytest.raises(TorchopeError, match=message):
            laid(config().create())
