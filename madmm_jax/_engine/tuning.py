"""The tuning of the loop. Values marked (CPU) suit its costs, and also govern a GPU."""

# The cost of a step and of a finish, in nanoseconds on one core. Only their ratios count. (CPU)
step_overhead = 6_000  # launching the kernels of one ADMM step
newton_overhead = 80_000  # and of one Newton step, with its check
read = 0.6  # one stored number in a product with a vector
vector_pass = 8  # one entry of the state, through all of a step's vector operations
decomposition = 200  # one entry of a matrix whose eigenvalues are needed
multiplication = 0.03  # inside a dense factorization
newton_products = 6  # times those of an ADMM step: two directions, and the residuals
newton_steps = 12  # in a typical finish
sparse_newton_steps = 25  # in one of a large problem, with the analysis of its pattern

# The same cost in ADMM steps, where that model does not serve. (CPU)
unknown_cost = 100  # of a sparse factorization, whose fill the shapes do not tell
unknown_cost_in_strides = 500  # their steps are cheaper, and do not call the host
cheap_finish = 200  # up to here it comes before strides have found their σ or their share
cg_steps = 1_000  # in a typical finish by conjugate gradients
over_products = 2  # such a step over one of a stride, which takes its products in float32
over_passes = 6  # and fuses its passes over vectors
most_cost = 1_000  # ADMM that is unfinished by then seldom finishes

# Pauses, in ADMM steps.
steps_on_active_sets = 460  # four rounds, which cost about as much as the interior steps (CPU)
steps_on_a_larger_lp = 30  # one, for a start: its set shows too late
kept_for_the_finish = 60  # of a small limit, since interior steps are the surer
head_start = 0.25  # of ADMM's work so far, for conjugate gradients; failures then add half in all
earned_share = 0.25  # of a sparse finish's cost, which slow strides spend first
latest_finish = 3  # a dear one begins by the step limit over this, since pauses double the count
steps_for_a_start = 3  # where one costs as much as a Newton step, since both call the host
light_sparse = 10_000_000  # stored numbers; beyond, a step costs far less than a factorization
steps_before_replanning = 20  # a logarithm or an entropy shows its scale early, but gradually,
steps_of_replanning = 80  # so the finish waits for three plans
most_plans = 8  # finitely many, so that the convergence theorem applies after the last
worth_resuming = 10  # times nearer; a Newton point that gains less may be further in ADMM's norm
least_stretch = 20  # between two pauses: two rounds, so that Anderson's memory fills

# The default limit on strides, where it is more than the usual one.
default_effort = 6e10  # nanoseconds, by the costs above (CPU)
most_steps = 1_000_000
most_stalls = 2  # doublings of the steps without progress, after which they end

# Slices, after each of which a solve outside a trace returns to Python.
slice_seconds = 0.5  # soon enough for Ctrl-C and a time limit
slice_over_overhead = 10  # but one lasts so many times what it repeats, such as a factorization
growth_of_admm_slices = 16  # the most steps, over those of the last, since the clock may mislead
growth_of_finish_slices = 64  # its first has one step
first_slice = 1.0  # seconds, by the costs above; a solve that needs more compiles ADMM again
long_round = 0.3  # seconds, from which that is likely, and the set-up is a program of its own
usual_fill = 100  # numbers in a factor for each in the data, at most; a sparse one has far fewer
steps_of_a_baseline = 50  # in the subproblems of one of its own
heavy_step = 20e6  # nanoseconds of a dense Newton step, from which a finish may pass a second
heavy_fill = 40e6  # and of a sparse factorization, by the host's bound,
heavy_fill_if_small = 100e6  # which on a small problem may be far too high
heavy_state = 6_000  # entries, from which any other finish may,
heavy_numbers = 1_000_000  # or stored numbers; below, the calls for slices would slow it by 2%
heavy_sparse_state = 100_000  # entries, where a sparse factorization is known to be lighter
weight_of_a_decomposition = 6  # a matrix's entry counts for so many, as its Newton system is dense

# Batches. These govern only a CPU.
pool_width = 32  # members; wider products are no faster, and their state leaves the cache
path_width = 20  # along a path, where all but the first so many start warm
warm_stride = 2  # times shorter than a cold member's first is that of one between its neighbours
columns_for_a_member = 50  # of XᵀX, which its steps then repay
fewest_columns = 100  # below, a step's products cost less than its other kernels
gain_of_normal_equations = 8  # a pooled step with XᵀX over a single one with X, in speed
fewest_pooled = 3  # members, for which a product of that width still beats separate ones
small_state = 250  # entries; up to here a round costs a group little more than a member
small_member = 32  # variables, up to which launching a kernel costs more than its arithmetic
group_numbers = 100_000  # in the matrices of a group, which then fit the cache
own_vectors = 20  # a member that holds more than so many vectors,
own_numbers = 2_000  # and so many numbers besides, has matrices that a pool cannot share

# Precision. This one is a guess: it has not been timed on a GPU.
large_on_a_gpu = 100_000  # variables; from here, slow float64 costs more than kernel launches
