"""The tuning constants of the Hamiltonian method, each with its reason."""

NUM_CHAINS = 128  # one batch for the target
MIN_CHAINS, GRADIENTS_PER_CHAIN = 16, 3000  # a small budget gets fewer chains, not shorter ones
CHAIN_JITTER = 1e-3  # relative, around a known mode: the first metric needs some spread
TRAJECTORY_LENGTHS = (2, 4, 8, 16, 32, 64, 128)
FIRST_MOVE = "4x1"  # short, as the first metric is poor
MIN_WARM_UP, MAX_WARM_UP = 4, 25  # rounds
WARM_UP_UNREST = 0.7  # the metric's largest log stretch: a factor of two costs little
WARM_UP_DRIFT = 3.0  # standard errors of the mean log density
MIN_TRANSITIONS = 4  # between paths of annealing
ANNEALED_ERROR = 2.5  # of log Z, times √ESS: annealing then costs about what the draws do
PATIENCE = 600  # transitions, after which chains that disagree are given up
MAX_RESTARTS = 3
