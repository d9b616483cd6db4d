"""A plant that makes one tonne an hour in a hot or a mild reactor, and may recover unreacted feed in a column."""

import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.feed_price = pyo.Param(initialize=3.0, mutable=True)
m.steam_price = pyo.Param(initialize=2.0, mutable=True)

m.kinds = pyo.Set(initialize=["hot", "mild"])
m.rate = pyo.Param(m.kinds, initialize={"hot": 2.0, "mild": 0.5})
m.reactor, m.column = pyo.Var(m.kinds, within=pyo.Binary), pyo.Var(within=pyo.Binary)
m.volume = pyo.Var(m.kinds, bounds=(0, 12))
m.flow, m.recovered = pyo.Var(bounds=(1.05, 6)), pyo.Var(bounds=(0, 5))

m.one_reactor = pyo.Constraint(expr=sum(m.reactor.values()) == 1)
m.built = pyo.Constraint(m.kinds, rule=lambda m, k: m.volume[k] <= 12 * m.reactor[k])
m.kinetics = pyo.Constraint(expr=sum(m.rate[k] * m.volume[k] for k in m.kinds) * (m.flow - 1) >= m.flow)
m.unreacted = pyo.Constraint(expr=m.recovered <= 0.95 * (m.flow - 1))
m.separated = pyo.Constraint(expr=m.recovered <= 5 * m.column)

capital = sum(1.5 * m.volume[k] ** 0.6 for k in m.kinds) + 0.3 * m.column + 0.4 * m.recovered**0.6
feed = m.flow - m.recovered + 0.15 * m.reactor["hot"]  # heat spoils some
steam = 0.5 * m.volume["hot"] + 0.6 * m.recovered
m.cost = pyo.Objective(expr=capital + m.feed_price * feed + m.steam_price * steam)
