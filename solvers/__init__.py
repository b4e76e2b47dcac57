from solvers.restoration import restore
