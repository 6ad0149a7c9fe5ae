"""Logistic regression on a synthetic table, under linear equations and a norm limit."""

import casadi as ca
import numpy as np

from models.reference import ReferenceProblem

EQUATIONS = 5
SQUARED_NORM_LIMIT = 2.0


def logistic(rows: int = 500_000, features: int = 30, seed: int = 0) -> ReferenceProblem:
    """Each row of the table is a noisy label, -1 or 1, followed by correlated features."""
    rng = np.random.default_rng(seed)
    independent = rng.standard_normal((rows, features))
    mixing = np.eye(features) + 0.3 * rng.standard_normal((features, features))
    table = np.empty((rows, 1 + features))
    table[:, 1:] = independent @ mixing
    scores = table[:, 1:] @ rng.standard_normal(features)
    table[:, 0] = np.sign(scores + 3 * rng.standard_normal(rows))
    matrix, target = rng.standard_normal((EQUATIONS, features)), rng.standard_normal(EQUATIONS)

    coefficients, row = ca.SX.sym("coefficient", features), ca.SX.sym("row", 1 + features)
    margin = row[0] * ca.dot(row[1:], coefficients)
    constraints = ca.vertcat(ca.DM(matrix) @ coefficients - target, ca.sumsqr(coefficients))
    return ReferenceProblem(
        nlp={"x": coefficients, "xi": row, "f": ca.log(1 + ca.exp(-margin)), "g": constraints},
        arguments={
            "x0": np.zeros(features),
            "lbg": np.append(np.zeros(EQUATIONS), -np.inf),
            "ubg": np.append(np.zeros(EQUATIONS), SQUARED_NORM_LIMIT),
        },
        distribution=table,
        tol=1e-6,
    )
