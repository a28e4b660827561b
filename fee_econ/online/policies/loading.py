"""Opens a saved policy of any class."""

from __future__ import annotations

from typing import Any

from fee_econ.errors import FeeEconError, SettingError, StorageError
from fee_econ.online.models.learners import rebuild_demand
from fee_econ.online.models.rows import N_COLUMNS
from fee_econ.online.policies.aai import AAaI, AaI
from fee_econ.online.policies.audit import History, Refit
from fee_econ.online.policies.baselines import ExploreThenCommit, FixedFee, NaiveRegression
from fee_econ.online.policies.policy import Policy, one_blas_thread
from fee_econ.online.policies.pooled import PooledPolicy
from fee_econ.online.policies.response import state as response
from fee_econ.online.policies.response.policy import ResponsePolicy
from fee_econ.online.policies.saving import FORMAT_VERSION, KIND, MODEL_PREFIX
from fee_econ.storage import PathLike, archive_kind, load_archive

_POLICIES: dict[str, type[Policy]] = {
    kind.__name__: kind
    for kind in (AaI, AAaI, PooledPolicy, FixedFee, NaiveRegression, ExploreThenCommit)
}


def _restore(state: dict[str, Any], arrays: dict[str, Any], demand: Any) -> Policy:
    settings = dict(state["settings"])
    if "demand" in settings:
        settings["demand"] = rebuild_demand(settings["demand"], demand)
    elif demand is not None:
        raise SettingError(f"A {state['policy']} takes no demand class. Leave out demand.")
    policy = _POLICIES[state["policy"]](**settings)
    names = state["feature_names"]
    policy._names = None if names is None else tuple(names)
    for table in (arrays["log"], arrays.get("pending", arrays["log"])):
        if len(table) and table.shape[1] != N_COLUMNS + len(names):
            raise ValueError("the log does not match the features")
    policy._history, policy._pending = History(arrays["log"]), arrays.get("pending")
    policy._rng.bit_generator.state = state["random_stream"]
    policy._refits = [Refit(*refit) for refit in state["refits"]]
    policy._next_refit = state["next_refit"]
    policy._abandoned, policy._simulated = state["abandoned"], state["simulated"]
    if state["model"] is not None:
        parts = {
            k.removeprefix(MODEL_PREFIX): v for k, v in arrays.items() if k.startswith(MODEL_PREFIX)
        }
        with one_blas_thread():
            policy._model = policy._demand_class().restore(state["model"], parts)
    return policy


def load_policy(path: PathLike, demand: Any = None) -> Any:
    """Open a policy that ``policy.save`` wrote. It continues exactly as the original would have.

    The file holds no pickle. A scikit-learn learner is stored as its name, its parameters and its
    training data, and is fitted again here.

    Parameters
    ----------
    path
        The saved file.
    demand
        The policy's learner, needed only if it is not made of scikit-learn's own classes.

    Raises
    ------
    fee_econ.errors.StorageError
        If the file is damaged, is of another kind, or was written by a newer version.
    """
    try:
        if archive_kind(path) != response.KIND:
            return _restore(*load_archive(path, KIND, FORMAT_VERSION)[1:], demand)
        if demand is not None:
            raise SettingError("A ResponsePolicy takes no demand class. Leave out demand.")
        archive = load_archive(path, response.KIND, response.FORMAT_VERSION)
        return ResponsePolicy._restore(archive)
    except FeeEconError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise StorageError(
            f"{path} does not hold a whole policy ({error!r}). Restore it from a backup."
        ) from error
