"""Frequency-specific signal space classification (FSSSC; Xiang et al., 2022), for a worn helmet.

Each frequency has its own subspace of interference. The filter removes it in the metric of the
brain's field, and both are learnt from the last `memory_s` of data, within what physics allows.

Symbols
-------
Fields are whitened: divided by each channel's own noise at that frequency, so that this noise is I.

=====  ============================================================================================
x, y   The spectrum of one window on primaries and references, before and after cleaning
C, m   The cross-spectrum of x at one frequency f, and the number of windows that it comes from
h, K   The eight harmonics of orders 1 and 2 in the raw samples, and the sensors' curvature
S, k   The basis of interference, and its number of columns
A, N   The interference's patterns a, and its covariance N = AAᴴ
a₀, â  A pattern within S, and the same by regression of all channels on its time course
d      The variance that the sensors' errors of gain and axis give a₀
lⱼ, wⱼ The lead field of source j, and its variance in one band
G, β   The brain's covariance in that band, scaled to a mean power of 1, and its level at f
γ      The setting `gamma`
R, Σ   The covariance of all that is to be kept, and Σ = R + N
W      The filter
=====  ============================================================================================

Equations
---------
1. x ← x - K·(h ⊗ h) takes out the sensors' curvature: `frames.Frames.linearised`.
2. The a₀ are the eigenvectors of C within S, against I + 2βG, whose eigenvalues pass
   (1 + √(k/m))²: `interference.within_basis`.
3. a = a₀ + d(d + R/m)⁻¹(â - a₀): `interference.shrink`.
4. N(f) ← Σ_g c(f - g)·Re N(g), for triangular weights c over five bins: `interference.pooled`.
5. G = Σⱼ wⱼlⱼlⱼᵀ: `sources.LeadField.covariance`.
6. wⱼ ← wⱼ · Σ_f β lⱼᵀΣ⁻¹CΣ⁻¹lⱼ / Σ_f β lⱼᵀΣ⁻¹lⱼ: `sources.update_variances`.
7. β = tr(WCWᴴ - I) / tr(G), both beyond the harmonics: `sources.brain_level`.
8. R = I + (γ/3)·βG: `sources.protection_of`.
9. y = Wx, with W = R(R + N)⁻¹: `covariance.Covariance.wiener`. The paper's Eq. 5 has R = I and an
   infinite N.
10. A window holds a transient where xᴴΣ⁻¹x is far above its expectation:
    `transients.Transients.energy`.

Modules
-------
`stage` and `settings` are the stage. `windowed` applies W on the `clean` stream, and `causal` makes
its causal form for `fast`. `transients` repairs single windows.

`model` holds all that is known at one time, and `design` turns that and a mask into weights, with
the algebra of `covariance`. `version1` reads the models of this stage's first version.

`room` learns from an empty room, and `learner` from the running data that `frames` remembers. They
find N with `interference`, and G with `sources`. `origin` classifies what neither explains.
"""
