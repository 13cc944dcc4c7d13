"""Joint quantiles: one error law for all τ, then a quantile regression for each.

A small cluster says almost nothing about its own outer quantiles, so a likelihood tilted to τ
lays its line along each cluster's extreme row. Here step 1 fits y = x'β + z'u + s·ε once, with a
flexible law for ε and log s = w'γ. That leaves each row's z'u with a posterior mean m and
deviation h. Step 2 minimises Σ E ρ_τ(y − m − hZ − x'β)/s, where Z is standard normal.
"""
