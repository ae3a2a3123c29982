"""Reading a report, and holding it against the truth."""

import json

import numpy as np
from truth import Truth

from distbcg._base.random import uniform


def read_report(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(path.read_text(), parse_constant=refuse)


def random_rhs(n, m, seed=0):
    return np.array([uniform((0, n), j, seed) for j in range(m)]).T


def assert_report_holds(report, A, X):
    truth = Truth(A, random_rhs(*X.shape, report["rhs"]["seed"]))
    error = truth.error(X)
    assert (report["lower"] <= error).all() and (error <= report["upper"]).all()
    assert not report["converged"] or (error <= report["options"]["rtol"] * truth.norm).all()
