"""The input files of other mark-recapture programs: secr and MARK."""
