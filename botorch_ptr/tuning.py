"""The constants that decide results, each with its reason or its source.

Changing one changes suggestions or answers, so rerun the benchmarks. Guards against rounding and
limits on memory decide neither, and stay beside their code.
"""

import math
from dataclasses import dataclass

from botorch_ptr.checks import as_count


@dataclass(frozen=True)
class Normal:
    """A normal prior."""

    mean: float
    std: float


@dataclass(frozen=True)
class Budget:
    """`first` space-filling designs, and then `rounds` generations of `brood` designs each."""

    first: int = 128
    rounds: int = 3
    brood: int = 32


@dataclass(frozen=True)
class LineSampling:
    """The chance that a formula of outcomes meets a limit. Places are in standard deviations."""

    # The slope is taken this far out, so that it sees a branch of max or min that takes over.
    probe: float = 5.0
    # A limit that is farther than this by that slope needs no lines.
    settled: float = 12.0
    # The lines of each cell, if it has several uncertain outcomes.
    count: int = 16
    # Those of each member of an ensemble, for the first limit and for one that is given others.
    pairs_of_a_member: tuple[int, int] = (1, 2)
    grid: tuple[float, ...] = (-8.0, -4.0, -2.2, -1.0, 0.0, 1.0, 2.2, 4.0, 8.0)
    periodic_grid: tuple[float, ...] = tuple(i / 4 for i in range(-20, 21))
    bisections: int = 5
    most_turns: int = 8


LINES = LineSampling()


@dataclass(frozen=True)
class SpendingRules:
    """Fidelities, and the costs of runs."""

    # Top runs get at least this share of the spend.
    top_share: float = 0.5
    # No run counts as cheaper than this share of a top run, since choosing it takes time too.
    least_cost: float = 0.04
    # The runs of the start that are repeated at each higher fidelity.
    paired_runs: int = 3
    # With fewer top runs, an answer comes with a warning and a study does not stop.
    least_top_runs: int = 5
    # The penalty on the slopes of a measured cost's logarithm.
    ridge: float = 0.25


SPENDING = SpendingRules()


@dataclass(frozen=True)
class Effort:
    """How finely a look-ahead is computed. Beyond these sizes it works on a weighted sample.

    Attributes:
        designs: The number of `choices` at stake.
        points: The number of doubtful points of w for each.
        nodes: The number of values of one result. Several results share twice as many.
    """

    designs: int = 64
    points: int = 128
    nodes: int = 32

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            as_count(name, value, minimum=2)


@dataclass(frozen=True)
class Priors:
    """The default model's priors, for inputs of unit width and outcomes of unit variance."""

    # Times √d, as distances grow with the dimension (Hvarfner, Hellsten and Nardi, 2024).
    lengthscale: float = 0.35
    log_lengthscale_std: float = 1.2
    # A smooth trend needs more prior variance than the runs show.
    log_variance: Normal = Normal(0.5, 2.0)
    # Beside a trend, the stationary term only has to explain the rest.
    log_rest_variance: Normal = Normal(-1.0, 2.0)
    log_linear_variance: Normal = Normal(0.0, 2.0)
    log_quadratic_variance: Normal = Normal(-2.0, 2.5)
    # How far a variable's weight in the trend, and in its squares, may stray from its relevance.
    log_trend_factor: Normal = Normal(0.0, 0.45)
    log_square_factor: Normal = Normal(0.0, 0.7)
    # A main effect has one variable, so the √d above is 1. The effects share their variance.
    log_effect_lengthscale: Normal = Normal(math.log(0.35), 1.0)
    log_effect_variance: Normal = Normal(-1.0, 1.5)
    # The power of a positive input is the sum of these. Zero is the logarithm.
    shared_power: Normal = Normal(0.0, 0.4)
    own_power: Normal = Normal(0.0, 0.35)
    # Over a wider logarithmic range, those powers would squeeze all runs into one end.
    widest_power_span: float = 2.5
    # Categories have no geometry to learn from, so their priors are tighter.
    category_lengthscale: float = 0.7
    category_log_std: float = 1.0
    # Centered on a deterministic simulator, and wide enough to reach pure noise.
    log_noise: Normal = Normal(math.log(1e-5), 4.5)
    # Weak, but it keeps the constant mean finite when length scales are long.
    mean_precision: float = 0.25
    # Of the shift of a warp's center, in widths, and of the logarithm of its width.
    warp_std: tuple[float, float] = (1.0, 1.2)
    # The constant term of a latent outcome, which for labels learns the base rate.
    constant_variance: float = 1.0
    # Stated scatter is not tiny. Its variance may change tenfold, smoothly, across the inputs.
    log_scatter: Normal = Normal(math.log(0.05), 3.0)
    log_scatter_change: float = 1.2
    scatter_lengthscale: float = 0.35
    most_scatter_terms: int = 24
    # Centered on a sharp border, and wide enough for labels that are drawn at random.
    log_label_scatter: Normal = Normal(math.log(1e-3), 4.0)
    # Labels say less than numbers, so a classifier's kernel priors are at most this wide.
    label_log_std: float = 1.0


@dataclass(frozen=True)
class Fitting:
    """How the default model is fitted."""

    # Each member adds the cost of one GP to every answer.
    members: int = 12
    # With scatter, the members alone carry the doubt about its size, so there are more of them.
    scatter_members_factor: int = 2
    # Smaller differences in log likelihood between warps are chance. A latent outcome is warped
    # only for this gain, since that also bends the tails of scatter and the region beyond a clip.
    least_warp_gain: float = 5.0
    # The Matérn kernels that are compared. The first also fits the warp.
    smoothnesses: tuple[float, ...] = (2.5, math.inf, 1.5)
    # A structure's further hyperparameters cost about this much log evidence where they explain
    # nothing (the Occam factor, by Laplace's method). It keeps the plain kernel ahead there.
    structure_penalty: float = 2.0
    # Each main effect adds the cost of one kernel to a fit and to every answer.
    most_additive_variables: int = 4
    # A climb ends at this slope for each prior standard deviation, well inside the posterior's own.
    tolerance: float = 0.3
    # No kernel is the truth, so their likelihoods are tempered before they become weights.
    temperature: float = 2.0
    # A kernel with less than this share of the best one's weight is not worth a member.
    least_weight: float = 0.03
    # Fitting costs n³ a step, and hyperparameters hardly move beyond these numbers of runs.
    most_runs: int = 300
    most_labels: int = 200
    # For the same reason a search refits only when the runs have grown by one part in this many.
    refit_period: int = 12
    # A step on a device is about forty launches, which outlast the CPU's work on fewer runs.
    least_runs_on_a_device: int = 200
    # With fewer runs, a warp's two parameters would overfit.
    least_runs_to_warp: int = 10
    # A warp could explain repeated values by squeezing them into a spike.
    most_tied_share: float = 0.1
    # An outcome exactly on a limit fails, so it is modelled this many standard deviations outside.
    nudge: float = 0.02
    # Limits on inflating members' standard deviations by the leave-one-out errors of the most
    # isolated runs. Without it, 95% intervals covered 68% on the resonator benchmark.
    inflation: tuple[float, float] = (1.2, 5.0)
    least_runs_for_inflation: int = 10
    # A trajectory turns the Laplace approximation by up to a quarter circle, which makes its draws
    # independent. Steps shrink until this share is accepted, and the first draws are dropped.
    leaps_per_draw: int = 4
    leap: float = 0.4
    acceptance: float = 0.7
    burn_in: int = 2
    # A gap this many times the range of the other values marks a code or a glitch. A failing value
    # that does not look like a code needs the second.
    outlier_gap: float = 30.0
    blow_up_gap: float = 1e4


@dataclass(frozen=True)
class Detection:
    """When an outcome's values make its kind plain."""

    least_runs: int = 6
    # Two equal values may be a symmetry.
    least_ties: int = 3
    # Beyond this, rounding a count to a whole number hardly matters.
    most_count: int = 50
    # A clipped value adjoins the others. A code lies more than this many of their spacings away,
    # which chance does once in 3,000, or is this share of the runs and lies among them.
    code_gap: float = 8.0
    least_inner_share: float = 0.2
    least_others: int = 5


@dataclass(frozen=True)
class Integration:
    """How p(x) and its interval are summed over w."""

    # A search only ranks designs, so it needs fewer points than a reported number.
    search_points: int = 256
    report_points: int = 1024
    # Weighted points are less even, and a rare failure needs a small relative error. A sure model
    # gets as many: one whose p(x) has a standard deviation below about twice the report's error.
    dense_points: int = 4096
    sure: float = 0.01
    # A table's sum is good enough with this standard error, however sure the model is.
    table_error: float = 0.002
    # Below this failure probability, the search's plain points hold under four failures.
    rare: float = 0.015
    # Above this one, plain Sobol points beat importance sampling.
    common: float = 0.1
    # For gradients, limits are blurred by at least this share of an outcome's spread over w.
    blur: float = 0.2
    # Below this one, float64 cannot tell p(x) from 1 with any accuracy.
    negligible: float = 1e-14

    # p(w) and wider copies of it, and their share of a proposal for one design or for many.
    scales: tuple[float, ...] = (1.0, 1.7, 2.6)
    scale_shares: tuple[float, ...] = (0.4, 0.35, 0.25)
    defensive_share: float = 0.15
    shared_defensive_share: float = 0.4
    # The share of each region's draws that are at least as spread out as p(w).
    heavy_tailed_share: float = 0.35
    # Enough to follow a ring, as tolerances around an optimum make.
    most_clusters: int = 16
    # A series system has a region for each of its parts. Each adds to the cost of every draw.
    most_regions: int = 64
    # The least share of the failures that is worth a region, and the share that a new one gets.
    least_mass: float = 1e-3
    new_region_share: float = 0.1
    # The Marchenko-Pastur edges hold only for many draws of equal weight.
    eigenvalue_slack: float = 1.2
    # A stage has this many points for every so many dimensions, to estimate a covariance.
    stage_points: int = 1024
    stage_dimensions: int = 25
    # A stage multiplies the blur by this, for as long as this share of its draws stays effective.
    sharpening: float = 0.75
    least_efficiency: float = 0.15
    # The most stages without blur, if the weights stay uneven or new regions turn up.
    sharp_stages: int = 5
    # A point that would weigh this many times the whole failure probability has been missed.
    missed_weight: float = 100.0
    # The chains from such points only need to reach their regions, which stages then refine.
    seeding_runs: int = 32
    chains: int = 128
    chain_steps: int = 16

    # A sum's error comes from this many independent repeats. The factor is Student's t over z, and
    # a quarter more, since a sum tends to stop just when its repeats agree by chance.
    repeats: int = 8
    repeats_factor: float = 1.5
    # An error of this share of an interval's standard deviation adds 5% to its width.
    error_share: float = 0.3
    # Its points grow fourfold from the first, to a relative standard error or a most: for a few
    # designs, and for a table of many.
    first_points: int = 2048
    fine: tuple[float, int] = (0.006, 2**15)
    coarse: tuple[float, int] = (0.05, 2048)
    few_designs: int = 8
    # In a table, up to this many designs share one proposal.
    neighbors: int = 8

    # An interval's end is a quantile, which needs this many draws beyond it to be steady.
    draws_per_tail: int = 25
    draws: tuple[int, int] = (1024, 2**16)
    # Joint draws cost cells³, so a sample stands for any more. That widens intervals slightly.
    cells_of_one: int = 192
    cells_of_all: int = 1280
    # In a table, the members correct the most probable GP on this many cells of each design.
    cells_in_a_table: int = 128
    # That takes this many runs and this many more for each input. With up to four for each, the
    # members' correlations differ, and some intervals came out too short by most of their width.
    table_runs: int = 10
    table_runs_per_input: int = 4
    # And the ensemble's typical variance may be at most this many times that GP's.
    most_widening: float = 8.0
    # A verdict that is less likely than this to be overturned is taken as known.
    settled: float = 1e-7
    # Designs are summed on the same points, so their quadrature errors correlate this much.
    shared_error: float = 0.81
    # Σ p(w) √(π (1 − π)) is the standard deviation of p(x) only if all cells move together.
    # This share of it is typical.
    typical_deviation: float = 0.65


@dataclass(frozen=True)
class Evolution:
    """The gradient-free search. Steps are shares of each variable's range."""

    # Several parents let it climb several peaks, and the rank of a parent is geometric.
    elites: int = 8
    selection_pressure: float = 0.3
    # Of a Gaussian mutation. Shrinking it gains nothing, as answers are polished where it matters.
    step: float = 0.06
    # Differential evolution (Storn and Price, 1997) follows ridges that random steps fall off.
    differential_share: float = 0.4
    # The latest runs start it too, since a narrow peak may lie far from every random design.
    past_runs: int = 48
    # COBYLA's first and last trust radius, and its most evaluations for each variable.
    trust_radii: tuple[float, float] = (0.05, 0.001)
    polishing_steps: int = 15
    # From this many variables on, the best few designs also climb by gradients. A step tries these
    # multiples of the last one's length.
    least_variables_to_climb: int = 6
    climbers: int = 2
    first_climbing_length: float = 0.2
    climbing_lengths: tuple[float, ...] = (2.0, 0.7, 0.2)
    # The cheapest design is then found by SLSQP under blurred limits, which are corrected this many
    # times at most, until they are this near the sharp ones in reliability index.
    descent_steps: int = 20
    blur_corrections: int = 2
    index_tolerance: float = 0.005
    # A device with this much memory searches this many times the designs, and the points of w.
    roomy_bytes: float = 4e9
    breadth: int = 4


@dataclass(frozen=True)
class Ascent:
    """The gradient search of a box on a device, where a step costs the same for many starts."""

    samples: int = 2048
    starts: int = 32
    steps: int = 9
    # As a share of the box. Later steps try these multiples of the quasi-Newton step.
    first_step: float = 0.1
    lengths: tuple[float, ...] = (8.0, 2.5, 1.0, 0.4, 0.1, 0.02)


@dataclass(frozen=True)
class Suggesting:
    """How the policies choose a run. The sizes keep that under a second at 100 runs."""

    # The designs offered to a look-ahead, and how finely it treats them.
    pool: int = 96
    effort: Effort = Effort(designs=24, points=48, nodes=12)
    # One design can afford many more cells.
    effort_for_one: Effort = Effort(designs=2, points=256, nodes=12)
    # The runs that are scored: a weighted sample of cells, and then more near the best few.
    candidates: int = 64
    nearby_candidates: int = 32
    leading_candidates: int = 2
    # At most this many runs of a batch share one search for the designs at stake. After the first,
    # each is the best of this share of the candidates.
    most_shared_picks: int = 16
    later_share: float = 0.375

    # The most reliable design. Regret draws only set weights, so a few hundred will do.
    contenders: Budget = Budget(first=96, rounds=3, brood=24)
    climbing_steps: int = 4
    regret_draws: int = 512
    regret_cells: int = 20
    # Places for the leader and its rivals, and how many of them may go to distant designs.
    rivals: int = 20
    long_shots: int = 7
    # The leader's own p(x) is worth knowing too, and with one design it is all there is.
    leader_share: float = 0.05

    # A design space. An even sample weighs each border by its volume, where a search crowds one.
    even_sample: int = 320
    # With fewer expected errors in that sample, it is too coarse, and the border is searched for.
    least_expected_errors: float = 0.3
    border: Budget = Budget(first=192, rounds=2, brood=32)
    # The border designs whose failures the importance sample must reach.
    border_focus: int = 6

    # The cheapest design, by the means of its failure probabilities.
    cost_search: Budget = Budget(first=64, rounds=6, brood=16)

    # With rare failures, one run in this many probes for failure modes that the model has not seen,
    # at this many standard deviations beyond the reliability index, which is taken within these.
    probe_period: int = 5
    probe_margin: float = 0.5
    probe_indices: tuple[float, float] = (2.0, 6.0)
    # A probe this near a run, in units of the probes' own spread, is not worth making.
    least_probe_gap: float = 0.7

    # With rare failures, a study's first conditions are this many times as far from their median.
    wider_start: float = 1.8
    # With many conditions that would leave p(w)'s mass, so the squared radius grows by only this.
    start_excess: float = 12.0
    # The space-filling start has 2d + 1 runs, within these limits.
    start: tuple[int, int] = (6, 10)


@dataclass(frozen=True)
class Answering:
    """How the policies find an answer, and judge its precision."""

    level: float = 0.95
    search: Budget = Budget(first=256, rounds=7)
    climbing_steps: int = 30
    # With rare failures, the leader is polished and the points of w follow it, this many times.
    refocusings: int = 2
    # The ensemble ranks only this many designs, from those that the most probable model likes.
    finalists: int = 24
    # Their means are estimated as in a table, and this many of the best are then summed in full.
    exact_finalists: int = 3

    # The regret bound screens rivals by their moments, and draws the strongest jointly.
    rivals: int = 48
    challengers: int = 11
    # Distant designs are drawn too. Without them, 3 of 31 benchmark stops were wrong.
    long_shots: int = 24
    long_shot_gap: float = 0.1

    # A variable matters from this share of an outcome's variance, which so many pairs estimate.
    least_share: float = 0.01
    importance_pairs: int = 512
    # Conditions that together make less of the variance than this are judged against this, unless
    # their effect is so many times its own doubt.
    least_share_of_conditions: float = 1e-4
    clear_effect: float = 3.0
    # Of a variable with at most so many values, any one may have an effect of its own.
    few_values: int = 16

    # The designs that stand for a continuous design space.
    design_space: int = 256

    # The cheapest design is searched for by moments, and its limits are corrected by intervals.
    cost_search: Budget = Budget(first=256, rounds=10, brood=24)
    refinement: Budget = Budget(first=0, rounds=4, brood=8)
    corrections: int = 6
    # Shares of the allowed failure probability: the first limit, where corrections aim from above
    # and from below, and where nothing is left that is worth saving.
    first_limit: float = 0.93
    aims: tuple[float, float] = (0.96, 0.98)
    close_enough: float = 0.93
    # If that fails, about three times this many designs are judged by their intervals alone.
    last_resort: int = 24
    # The possible saving lowers failure probabilities by this many bounds on their deviations.
    optimism: float = 0.5

    # A model of very few runs can be sure only because it has seen no surprise, so no study stops
    # before this many runs and this many more for each variable.
    least_runs_to_stop: int = 10
    runs_per_variable_to_stop: int = 5
    # For a relative precision, two for each variable and this many more: three probes.
    further_runs_to_stop: int = 16


@dataclass(frozen=True)
class BoxEffort:
    """How finely a box is searched for.

    Attributes:
        starts: The number of boxes that are grown.
        rounds: The most steps of each.
        places: The designs that a search for its weak points starts from.
        witnesses: The most weak points that bound a step.
        feasibility: The designs that a search for a broken nonlinear constraint starts from.
    """

    starts: int
    rounds: int
    places: int
    witnesses: int
    feasibility: int = 0


@dataclass(frozen=True)
class Boxes:
    """Acceptable ranges. Margins are in reliability index, and lengths are shares of a box."""

    planning: BoxEffort = BoxEffort(starts=1, rounds=7, places=64, witnesses=24)
    answering: BoxEffort = BoxEffort(starts=3, rounds=16, places=96, witnesses=64, feasibility=256)
    # So many bounds on its deviation are added to a failure probability, or taken off to explore.
    caution: float = 1.5
    optimism: float = 0.5
    # Optimism stops at this share of the failures, or an unexplored design would be the best.
    most_optimism: float = 0.9
    # Anchors also come from the latest runs, since the reliable designs may be few.
    past_runs: int = 48

    # Weak points: the first tries are stretched onto faces, and the lowest few then descend.
    stretch: float = 1.6
    descents: int = 4
    descent_steps: tuple[float, ...] = (0.25, 0.08)
    fine_steps: tuple[float, ...] = tuple(0.25 / 2**i for i in range(11))
    least_gap: float = 0.2
    # The most finite differences in a step, and their length.
    slopes: int = 600
    difference: float = 0.03
    # The trust region of a new box and of one that is only corrected, and the step that ends both.
    first_radius: float = 0.5
    later_radius: float = 0.1
    least_move: float = 0.005
    # A step is undone if a margin falls this far below zero, and a box counts as safe to here.
    overshoot: float = 0.5
    tolerance: float = 0.005
    # A reported box must still be safe when this share of its width is added on each side.
    clearance: float = 0.001
    # A side is pushed out by the first share, and by at least the last.
    pushes: tuple[float, float] = (0.08, 0.004)
    retreats: tuple[float, ...] = (0.0, 0.002, 0.008, 0.03, 0.08, 0.2, 0.4, 0.7)

    # The weak points whose draws give the confidence, and those of them that are drawn jointly.
    # Drawing the others apart can only shrink the box, where designs correlate positively.
    judged: int = 64
    drawn_jointly: int = 8
    cells: int = 640
    # One is not drawn if so many bounds on its deviation leave this margin, on the search's points.
    screening: float = 3.0
    screening_margin: float = 0.2
    # The margins are shifted at most so often and so far, until this little is left to gain.
    corrections: int = 6
    most_shift: float = 0.4
    close_enough: float = 0.015
    # If less than this share of the first box is accepted, the whole ensemble grows another.
    least_kept: float = 0.6
    # The safest design starts with at least this margin.
    room: float = 0.1


BOXES = Boxes()


@dataclass(frozen=True)
class Modes:
    """Separate failure modes."""

    # A mode is listed from this share of a spec's failures, and a spec from this of the worst's.
    least_share: float = 0.01
    least_share_of_a_spec: float = 1e-3
    # A point with less of the heaviest one's failures is left out.
    negligible: float = 1e-6
    most_parts: int = 12
    # Parts within 60 degrees of each other, seen from the typical conditions, are one mode.
    least_cosine: float = 0.5
    # A variable marks a mode from this importance, and from this share of the first one's.
    least_importance: float = 0.1
    importance_share: float = 0.35
    most_variables: int = 4


MODES = Modes()


@dataclass(frozen=True)
class Verifying:
    """Real runs that verify a design."""

    # More runs at one design would slow the model and teach it little.
    modelled_runs: int = 50
    # How many failures behind a refutation the model must get to see.
    shown_failures: int = 5
    # A setting may be off by this share of its range, by rounding or the error of setting it.
    slack: float = 0.01
    # The rest are about importance sampling.
    runs: int = 300
    # The share of p(w) and its wider copies. Beyond these dimensions those meet no failures.
    defensive: float = 0.25
    most_dimensions_to_widen: int = 8
    # More than in a sum, since the real limit may lie nearer than the model's.
    heavy_tailed: float = 0.5
    # The axes that a stored region keeps, and their least standard deviation.
    most_axes: int = 4
    least_deviation: float = 0.1
    # With fewer, the largest weights decide the estimate, and its variance is unknown.
    least_effective_failures: float = 10.0


VERIFYING = Verifying()


@dataclass(frozen=True)
class Doubts:
    """When an answer comes with a warning."""

    # A GP is trusted this share of the runs' span beyond them, and for all but this much of p(w).
    margin: float = 0.25
    most_mass_beyond: float = 0.05
    # Leave-one-out checks on fewer runs are mostly chance.
    least_runs: int = 15
    # Below this rank correlation with the outcomes, predictions explain under a sixth of them.
    least_correlation: float = 0.4
    # A surprise is an error of this many standard deviations that also had the verdict wrong.
    surprising_z: float = 4.0
    surprising_chance: float = 0.05
    most_surprises: float = 0.02
    # One failing run is enough if it missed its prediction by this share of the outcomes' spread.
    gross_miss: float = 0.5
    # A sum's relative error is reported from here, if it is also half of its interval's.
    most_sum_error: float = 0.1
    # A hundredth of the smallest probability that is promised. Below it, nothing is checked.
    least_failure: float = 1e-11
    # A run is near a limit if noise of this share of the outcomes' spread could make it fail.
    nearness: float = 0.2
    # A limit whose own reliability index is this far beyond the design's needs no run near it.
    slack: float = 2.0
    # A tail is unvisited if the runs end this far inside the reliability index, by this share of
    # their span. With fewer runs than this for each variable, most tails are, so it is not said.
    unvisited_margin: float = 1.0
    unvisited_share: float = 0.1
    runs_to_visit: int = 12
    # Beyond the variables that probes cover, so few runs are reported if the interval reaches this
    # multiple of the estimate: the model has then not found the function's form.
    probed_variables: int = 3
    wide: float = 2.0
    # What the model leaves out is reported from this multiple of its highest failure probability.
    far_likelier: float = 3.0
    # A fit swings if, without its last runs, its estimate lies this factor outside the interval.
    swing_runs: int = 2
    swing: float = 3.0
    # Verification runs contradict an interval if it gives their count less than this chance.
    contradiction: float = 0.001


PRIORS, FITTING, INTEGRATION, EVOLUTION = Priors(), Fitting(), Integration(), Evolution()
SUGGESTING, ANSWERING, DOUBTS, DETECTION = Suggesting(), Answering(), Doubts(), Detection()
ASCENT = Ascent()
