"""Identify continuous-time MIMO linear systems from multisine experiments."""

from msjax._cache import use_cache
from msjax.design.forecast import expected_fit, required_samples
from msjax.design.information import fisher_information
from msjax.design.optimal import optimize_multisine
from msjax.design.sample import sample_frf
from msjax.fitting.cost import jacobian, ml_cost, prediction_error
from msjax.fitting.fit import fit, fit_time_domain
from msjax.fitting.identify import identify
from msjax.fitting.linear.closed_form import LMFDFamily, interpolate_lmfd
from msjax.fitting.linear.iterations import instrumental_variable, levy, sanathanan_koerner
from msjax.fitting.result.fit import Fit
from msjax.fitting.result.modes import Modes, mac
from msjax.fitting.result.route import Route
from msjax.fitting.solve.status import Status
from msjax.frf.estimate import estimate_frf
from msjax.frf.fir import equivalent_fir
from msjax.frf.frf import FRF
from msjax.frf.interpolation import InterpolatedFRF, interpolate_frf
from msjax.frf.noise.spectrum import NoiseSpectrum
from msjax.io.export import to_control, to_scipy
from msjax.io.firmware.c_source import write_c
from msjax.io.firmware.sections import to_sos
from msjax.io.importing import from_control, from_scipy
from msjax.io.mat import save_mat
from msjax.io.readers import Recording, read
from msjax.io.responses import read_frf
from msjax.io.saved import load, save
from msjax.loops.in_time.simulation import LoopSignals, simulate
from msjax.loops.in_time.step import step_response
from msjax.loops.loop import Loop, spectral_abscissa
from msjax.loops.margins import Margins
from msjax.loops.norms import h2_norm, hinf_norm
from msjax.models.algebra.block import block
from msjax.models.algebra.operations import feedback, series
from msjax.models.algebra.reduction import reduce
from msjax.models.grey_box import GreyBox
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.modal import Modal
from msjax.models.model import Model
from msjax.models.parametric import Parametric
from msjax.models.sampled.discretize import discretize
from msjax.models.sampled.system import DiscreteSystem
from msjax.models.state_space import Reduction, StateSpace
from msjax.models.transfer_function import TransferFunction
from msjax.records.measure import measure_frf
from msjax.records.time_data import TimeData
from msjax.report.bode import plot_bode
from msjax.report.excitation import plot_excitation
from msjax.report.histogram import plot_histogram
from msjax.report.loops import plot_nyquist, plot_sensitivity
from msjax.report.page import write_report
from msjax.report.poles import plot_orders, plot_poles
from msjax.report.stabilization import plot_stabilization
from msjax.report.sweep import plot_sweep
from msjax.signals.conditions import ExperimentCheck, check_experiment
from msjax.signals.crest import crest_factor, minimize_crest_factor
from msjax.signals.design import design_multisine
from msjax.signals.grid import frequency_grid, separate_aliases
from msjax.signals.multisine import Multisine
from msjax.studies import FailedRunsWarning, Summary, SweepSummary, monte_carlo
from msjax.studies.table import SweepTable, sweep_table
from msjax.tuning.result import LimitCheck, Tuned
from msjax.tuning.tune import tune
from msjax.uncertainty.bounds import frf_error_bound, mean_square_error_bound, parameter_error_bound
from msjax.uncertainty.cover import Cover
from msjax.uncertainty.covering import cover
from msjax.uncertainty.ellipses import Ellipses, ModelErrorBound, frf_ellipses, model_error_bound
from msjax.uncertainty.lipschitz import jacobian_condition, lipschitz_constant, lipschitz_radius
from msjax.uncertainty.propagation import Propagated, propagate, response_std, sample_models
from msjax.uncertainty.regions import ConfidenceRegion, confidence_region
from msjax.uncertainty.validation import Validation, validate

__all__ = [
    "FRF",
    "ConfidenceRegion",
    "Cover",
    "DiscreteSystem",
    "Ellipses",
    "ExperimentCheck",
    "FailedRunsWarning",
    "Fit",
    "GreyBox",
    "InterpolatedFRF",
    "LMFDFamily",
    "LimitCheck",
    "Loop",
    "LoopSignals",
    "Margins",
    "MatrixFraction",
    "Modal",
    "Model",
    "ModelErrorBound",
    "Modes",
    "Multisine",
    "NoiseSpectrum",
    "Parametric",
    "Propagated",
    "Recording",
    "Reduction",
    "Route",
    "StateSpace",
    "Status",
    "Summary",
    "SweepSummary",
    "SweepTable",
    "TimeData",
    "TransferFunction",
    "Tuned",
    "Validation",
    "block",
    "check_experiment",
    "confidence_region",
    "cover",
    "crest_factor",
    "design_multisine",
    "discretize",
    "equivalent_fir",
    "estimate_frf",
    "expected_fit",
    "feedback",
    "fisher_information",
    "fit",
    "fit_time_domain",
    "frequency_grid",
    "frf_ellipses",
    "frf_error_bound",
    "from_control",
    "from_scipy",
    "h2_norm",
    "hinf_norm",
    "identify",
    "instrumental_variable",
    "interpolate_frf",
    "interpolate_lmfd",
    "jacobian",
    "jacobian_condition",
    "levy",
    "lipschitz_constant",
    "lipschitz_radius",
    "load",
    "mac",
    "mean_square_error_bound",
    "measure_frf",
    "minimize_crest_factor",
    "ml_cost",
    "model_error_bound",
    "monte_carlo",
    "optimize_multisine",
    "parameter_error_bound",
    "plot_bode",
    "plot_excitation",
    "plot_histogram",
    "plot_nyquist",
    "plot_orders",
    "plot_poles",
    "plot_sensitivity",
    "plot_stabilization",
    "plot_sweep",
    "prediction_error",
    "propagate",
    "read",
    "read_frf",
    "reduce",
    "required_samples",
    "response_std",
    "sample_frf",
    "sample_models",
    "sanathanan_koerner",
    "save",
    "save_mat",
    "separate_aliases",
    "series",
    "simulate",
    "spectral_abscissa",
    "step_response",
    "sweep_table",
    "to_control",
    "to_scipy",
    "to_sos",
    "tune",
    "use_cache",
    "validate",
    "write_c",
    "write_report",
]
