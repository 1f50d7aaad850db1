"""The tuning constants of the search, each with its reason. Work is in units of `target.cost`."""

# Effort
PILOT_POINTS = 512  # tried before anything is known of the target, and all that a costly one gets
MIN_SWEEP = 32  # what it comes down to where a height takes many evaluations
SWEEP_POINTS = 4096  # enough to show that a landscape is rugged; later rounds then sweep more
SWEEP_WORK = 2e6
PATH_POINTS = 1600  # times dim², as a narrow basin's share falls with each dimension
MAX_PATH_POINTS = 56_000  # about what nested sampling with 2,000 live points spends on exploring
MAX_STRAIGHT_POINTS = 14_000  # with no prior, which would say where a mode can be
PATH_WORK = 1.2e7  # about a quarter of the time of an easy run
INWARD_GROWTH = 1.46  # of the points inside a mode, with each dimension, for the same reason
MIN_PATHS = 250  # enough to move each of ten parameters, and most pairs, alone
MAX_PATH_DIM = 12  # beyond it no affordable number of random points meets a narrow mode
MAX_STARTS, MIN_STARTS = 64, 4  # of the first round; 64 miss a 5% basin once in 25 times
GRADIENTS_PER_STEP, DIFFERENCES_PER_STEP = 800, 2000  # for all starts, so fewer in more dimensions
FRUGAL_STARTS = 24
MAX_SEARCH_POINTS, MIN_SEARCH_POINTS, SEARCH_WORK = 1_000_000, 150_000, 4e9  # in all rounds
MAX_ROUNDS = 10  # each doubles the last, so the points run out first unless the target is wide
MIN_ROUND_SHARE = 0.25  # a round cut to less than this would change nothing
ROUND_GROWTH = 2  # the rounds before the last then cost no more than it does
FIRST_RUGGED_SWEEP = 16_384  # rounds cost calls, so do not creep up from a small sweep
TYPICAL_STEPS = 12  # of an ascent, to plan a round by
POINTS_PER_START = 500  # of a large sweep: climbing its best then costs a fifth of it
COUNTING_GROWTH = 1.4  # of sweeps and starts otherwise, so that small basins are repeated at last
STARTS_PER_MODE = 4  # a round: three such rounds saturate modes with equal basins
SLOW_SECONDS = 1e-3  # an evaluation: a hundred times an ordinary model's, so timing noise is moot

# Ascent
MAX_DIFFERENCE_DIM = (
    4  # up to it differences cost no more than gradients, and need no backward pass
)
DIFFERENCE, FLOAT32_DIFFERENCE = 0.003, 0.1  # sds, between gradients; thrice that between heights
ROUNDING_MARGIN = 1000.0  # a second difference is at least this many times its rounding error
MAX_STEPS = 60
STEP_LENGTHS = (4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.005)  # times Newton's step, all in one call
MIN_GAIN = 0.01  # of log density: a step that gains less is within 0.15 sds of the top
FRAME_TOLERANCE = 100.0  # differences hold while variances are within this factor of the frame's
MAX_STALLS = 3  # steps without gain, and twice as many while the frame is still adapting
NEGLIGIBLE_LOG_MASS = 15.0  # below the heaviest mode; generous, as Laplace's masses are rough
SAME_PEAK = 2.0  # squared sds: two normals closer than this have one top
NEGLIGIBLE_DROP, NEGLIGIBLE_DROP_PER_DIM = 200.0, 20.0  # no volume makes up for such a height

# Widths
WIDTH_REACH = 1.5  # sds at which a width is measured: where a normal's mass is
WIDTH_TOLERANCE = 4.0  # a drop within this factor of a normal's leaves the curvature's width
BRACKET_GROWTH, MAX_BRACKET_STEPS = 8.0, 24  # spans every scale that a frame can be wrong by

# Paths from a mode
NEAREST, FARTHEST = 2.5, 57.0  # sds: the sampler itself sees nearer, and the sweep mostly farther
PRIOR_REACH = 1.6  # times the typical distance to a prior draw, where the other paths end
NUM_STOPS = 14  # a quarter apart, about the chord of a basin that could be found at all
NUM_LADDERS = 16  # sets of radii; paths that share one are made by one matrix product
PATH_ORIGINS = 4  # the heaviest modes
MAX_SUSPECTS = 128  # stops that are looked at again
MIN_EXCESS = 0.02  # of the drop from the mode; a smooth departure from normal mostly gives less
CLOSE_UP_RATIO, CLOSE_UP_STOPS = 1.08, (-6, 4)  # powers of it: from 0.63 to 1.26 times the distance
MIN_RISE = 0.1  # of log density, for a bump to count
FAR_RATIO, FAR_STOPS = 1.3, 56  # along a heavy tail, to five million sds
ZOOMS = 7  # each narrows a stretch of such a tail sixfold
MIN_EASING = 0.5  # of the fall from stop to stop: a quarter of what one observation gives

# Ladders of the scales, in unconstrained units
RUNGS = (*(0.7 * n for n in range(1, 9)), 6.7, 8.0, 10.0, 13.0, 17.0, 23.0)  # a factor of two apart
NEAR_RUNGS = (1.0, 2.0)  # sds
FAR_RUNG = 6.0  # from here on, a tail has the slope that it will keep
FLAT_DECAY = 1e-4  # for each unit: a tenth of the slope of the vaguest usual prior
WITNESSES = 2  # draws at each rung, which must bear its Laplace mass out
LEAST_RUNG_SHARE, SHELF_SHARE = 1e-4, 0.04  # a normal has 0.02 beyond the near rungs

# Saturation
UNSEEN_ALARM = 2e-3  # of the mass: above it the search goes on
UNSEEN_LIMIT = 1e-2  # and above this it is flagged; the estimate errs high, by ten times or more
COVERED_WEIGHT = 50.0  # times the mean: a hundredth of the mass at this weight is still drawn
RIPPLE_SHARE, RIPPLE_WEIGHT = 0.1, 20.0  # the most of its cluster's mass, and times its density
SAME_HEIGHT = 1.0  # of log density
VALLEY_DEPTH = 4.0  # of log density: the fit and the MCMC check cross a shallower one unaided
RUGGED_OPTIMA = 16  # so many local optima make a landscape rugged, whatever their mass
NARROW_QUANTILE = 0.25  # of their volumes: narrow, yet not one degenerate optimum
MAX_NARROWING = 30.0
WANTED_HITS, MIN_HITS = 8.0, 4.0  # a narrow rival is then missed once in 3,000 and in 50 times
UNEVEN_VOLUMES = 2.0  # log: a further factor of seven would leave a basin that few starts meet
USUAL_RIVAL = 0.4  # times as wide as the broadest mode: no surprise among modes of unlike widths
GIVEN_HITS = 10.0  # for a start at a recorded place, which no sweep need find again
MAX_OPTIMA = 2048  # remembered; comparing them costs their square
MAX_MODES, MAX_MODE_NUMBERS = 1024, 200_000  # components, and components × dim²
MAX_CONNECTED_MODES = 12  # on a ridge or a plateau, where the fit adds what else it needs

# The tempered population
POPULATION, NOISY_POPULATION = 512, 2048  # under noise it is the whole search
KEPT_ESS = 0.5  # of the population, at each rise of β
MAX_TEMPERATURES = 40
MIN_MOVES, MOVES_PER_DIM = 3, 0.4  # Metropolis steps at each temperature
FITTED_DF = 100.0  # of the independent proposals: nearly normal, as are the best of them
ACCEPTANCE = 0.25  # near the best rate for a random walk
MAX_CLUSTERS = 32
MIN_CLUSTER_WIDTH = 1e-12  # relative to its place and extent: thousands of times their rounding
RESTART_DECADES = 6.0  # below the first spread, over which copies try steps to part again
MIN_VOLUME_GAIN = 0.2  # log: a normal cut in two loses less than this by chance
TEMPERED_MARGIN, TEMPERED_ERRORS = 0.5, 5.0  # its error bar assumes perfect mixing, so add to it

# Noise
NOISE_LIMIT = 1e-4  # sd of the log density, above which second differences are mostly noise

# Impropriety
TAIL_DISTANCES = (30.0, 1e3, 1e6, 1e10, 1e15)  # sds; the last is where rounding loses a ridge
FLAT_DISTANCE = 1e10  # in widths of a ridge: flat this far is flat for ever

# The variational step
MIN_VARIATIONAL_DIM = 16  # below it, EM makes the same move from the draws that it needs anyway
MAX_VARIATIONAL_MODES, MAX_VARIATIONAL_STEPS = 4, 6
PAIRS_PER_DIM = 6  # for a regression on dim coordinates
