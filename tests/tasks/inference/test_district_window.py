"""`Window` against generalised least squares with the whole covariance matrix."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

from leakflow.tasks.inference.district.window import Whitener, Window

DAYS, CHANNELS, GROUP = 12, 4, np.array([0, 0, 1, 1])


@pytest.fixture(params=range(8))
def case(request):
    """Return a window with skipped days and one known event; every other one lacks readings."""
    rng = np.random.default_rng(request.param)
    day = np.cumsum(rng.integers(1, 3, DAYS)).astype(float)
    a, b = rng.standard_normal((2, CHANNELS, 2 * CHANNELS))
    white, drift = a @ a.T, 0.1 * b @ b.T
    residual = 3 * rng.standard_normal((DAYS, CHANNELS)) + 50 * rng.standard_normal(CHANNELS)
    if has_gaps := request.param % 2:
        residual[rng.integers(DAYS, size=4), rng.integers(CHANNELS, size=4)] = np.nan
    course, vectors = rng.random((DAYS, 2)), 5 * rng.standard_normal((CHANNELS, 2))
    whitener = Whitener(day, residual, white, drift, GROUP)
    window = Window.fitted(whitener, whitener.values(residual), [whitener.columns(course, vectors)])

    event = (course[:, GROUP, None] * vectors).reshape(-1, 2)
    # A Gauss-Markov process with a memory of T days and unit daily steps has the variance T / 2.
    in_time = 10 / 2 * np.exp(-np.abs(np.subtract.outer(day, day)) / 10)
    covariance = np.kron(np.eye(DAYS), white) + np.kron(in_time, drift)
    known = np.isfinite(residual).ravel()
    # Contrasts remove each channel's unknown constant, and leave out the missing readings.
    constants = np.tile(np.eye(CHANNELS), (DAYS, 1))
    contrasts = null_space(np.c_[constants, np.eye(len(known))[:, ~known]].T).T
    covariance = contrasts @ (covariance + event @ event.T) @ contrasts.T
    return SimpleNamespace(
        rng=rng,
        window=window,
        covariance=covariance,
        values=contrasts @ np.nan_to_num(residual).ravel(),
        design=lambda course: contrasts @ (course[:, GROUP].reshape(-1, 1) * constants),
        within={"rel": 1e-3, "abs": 1e-3} if has_gaps else {"rel": 1e-7, "abs": 1e-9},
    )


def dense_evidence(case, course):
    weighted = np.linalg.solve(case.covariance, case.design(course))
    return case.values @ weighted, case.design(course).T @ weighted


def test_the_evidence_for_a_change_is_that_of_the_dense_fit(case):
    by_group, shared = case.rng.random((DAYS, 2)), case.rng.random((3, DAYS))
    courses = [by_group, *(np.c_[course, course] for course in shared)]
    found = [case.window.evidence(by_group), *case.window.rough_evidence(shared)]
    for course, evidence in zip(courses, found, strict=True):
        score, information = dense_evidence(case, course)
        assert evidence.score == pytest.approx(score, **case.within)
        assert evidence.information == pytest.approx(information, **case.within)


def test_a_course_gains_the_chi_square_of_its_best_multiple(case):
    courses, vector = case.rng.random((3, DAYS, 2)), case.rng.standard_normal(CHANNELS)
    dense = [dense_evidence(case, course) for course in courses]
    expected = [(score @ vector) ** 2 / (vector @ matrix @ vector) for score, matrix in dense]
    assert case.window.chi_squares(courses, vector) == pytest.approx(expected, **case.within)


def test_an_uncertain_change_has_the_ratio_of_the_two_normal_densities(case):
    course, (vector, *errors) = case.rng.random((DAYS, 2)), case.rng.standard_normal((3, CHANNELS))
    design, errors = case.design(course), 3 * np.transpose(errors)
    wider = case.covariance + design @ errors @ errors.T @ design.T
    expected = multivariate_normal.logpdf(case.values, design @ vector, wider)
    expected -= multivariate_normal.logpdf(case.values, cov=case.covariance)
    found = case.window.evidence(course).allowing(errors).at(vector)
    assert found == pytest.approx(expected, **case.within)
