"""The public models: thin, immutable wrappers over `dlfm.kernels`. Import them from `dlfm`.

Read `components`, `families` and `mixtures` for what a user declares, then `fit` and `forecast` for
what comes of it. `parts` says what those two need of any model. Sections and equations are those of
the paper that `dlfm.kernels` names, and the axes T, H, N and k are as there.
"""
