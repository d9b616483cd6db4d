"""Splits the logarithm in `x log(x / y)`, the term of a relative entropy or a Gibbs energy.

That shows the convex `x log x`, and lets such terms cancel. The factors' signs are not known, so the parts are
logarithms of sizes.
"""

from collections.abc import Sequence

from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder


def with_split_logarithms(roots: Sequence[Node]) -> list[Node]:
    """They have the same values wherever `roots` are defined, but may be defined in more places."""
    amounts = {pair[1] for node in postorder(roots) if (pair := _as_entropy(node))}

    def visit(node: Node, args: list[Node]) -> Node:
        graph, rebuilt = node.graph, node.graph.merge(node, args)
        if node.op == "xlogx" and node.args[0] in amounts:
            return args[0].apply("xlog_abs")
        if not (pair := _as_entropy(rebuilt)):
            return rebuilt
        (constant, terms), amount = pair[0].terms(), pair[1]
        parts, rest = [], []
        for weight, term in terms:
            factors = _factors(term.args[0]) if _is_split(term, amount) else []
            parts += [(weight, _times_log(amount, factor) * power) for factor, power in factors]
            rest += [] if factors else [(weight, term)]
        return graph.linear([*parts, (1.0, graph.linear(rest, constant) * amount)])

    return fold(roots, {}, visit) if amounts else list(roots)


def _as_entropy(node: Node) -> tuple[Node, Node] | None:
    """A sum with such a logarithm among its terms, and the amount that multiplies it."""
    pairs = (node.args, node.args[::-1]) if node.op == "mul" else ()
    return next(((a, b) for a, b in pairs if b.degree and any(_is_split(term, b) for _, term in a.terms()[1])), None)


def _is_split(term: Node, amount: Node) -> bool:
    factors = _factors(term.args[0]) if term.op == "log" else []
    return len(factors) > 1 and any(factor is amount for factor, _ in factors)


def _factors(node: Node) -> list[tuple[Node, float]]:
    """With their powers, which are 1 or -1."""
    found: list[tuple[Node, float]] = []
    pending = [(node, 1.0)]
    while pending and len(found) + len(pending) < 8:
        node, power = pending.pop()
        constant, terms = node.terms()
        if node.op in ("mul", "recip"):
            pending += [(arg, -power if node.op == "recip" else power) for arg in node.args]
        elif node.op == "sum" and constant == 0 and len(terms) == 1:
            pending += [(node.graph.wrap(terms[0][0]), power), (terms[0][1], power)]
        else:
            found.append((node, power))
    return found + pending


def _times_log(amount: Node, factor: Node) -> Node:
    return amount.apply("xlog_abs") if factor is amount else amount * factor.apply("log_abs")
