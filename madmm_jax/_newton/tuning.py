"""The tuning of the finish, whichever its method. Each method's own is in its folder."""

# Steps without progress, in place of a method's own patience.
patience_with_cg = 30  # each is dear, and inexact
patience_with_certificate = 20  # an inexact one, which further steps may still refute
patience_at_rounding = 5  # only luck can then meet the tolerance
steps_before_judging = 2  # before these a move is seldom a certificate, and the test is dear
