"""Reads files in the LP format of CPLEX, as that program, Gurobi, HiGHS, GLPK, PuLP and Pyomo write it."""

import math
from collections.abc import Sequence

from jaxopt_global.models.builder import Builder, Row, coefficient, side
from jaxopt_global.models.errors import ModelError, unsupported
from jaxopt_global.models.lp_tokens import Tokens
from jaxopt_global.models.matrix_model import MatrixModel

_SPELLINGS = {
    "minimise": "minimize,minimise,minimum,min",
    "maximise": "maximize,maximise,maximum,max",
    "rows": "subject to,such that,st,s.t.,st.",
    "bounds": "bounds,bound",
    "integers": "general,generals,gen,integer,integers",
    "binaries": "binary,binaries,bin",
    "semi-continuous variables": "semi-continuous,semis,semi",
    "special ordered sets": "sos",
    "lazy or general constraints": "lazy constraints,user cuts,general constraints,pwlobj",
    "end": "end",
}
_SECTIONS = {words: section for section, spellings in _SPELLINGS.items() for words in spellings.split(",")}
_INFINITY = ("inf", "infinity")


def read_lp(lines: Sequence[str]) -> MatrixModel:
    reader = _Reader(Tokens(lines))
    try:
        reader.read()
    except ModelError as error:
        error.line = error.line or reader.tokens.last.line
        raise
    return reader.builder.model()


def _sides(comparison: str, value: float, mirrored: bool = False) -> dict[str, float]:
    """What a comparison with a number on its right says. If `mirrored`, the number is on its left."""
    if comparison in ("=", "=="):
        return {"lower": value, "upper": value}
    return {"upper" if ("<" in comparison) != mirrored else "lower": value}


class _Reader:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.builder = tokens, Builder()

    def read(self) -> None:
        section = self._open_section(labelled=True)
        if section not in ("minimise", "maximise"):
            raise self.tokens.unexpected("Minimize or Maximize") if section is None else ModelError("no objective")
        self.builder.sign = 1 if section == "minimise" else -1
        self._objective()
        while (opened := self._open_section()) != "end":
            if opened == "rows" and section not in ("minimise", "maximise"):
                raise ModelError(f"'{self.tokens.last.text}' begins the rows again; a variable cannot have that name")
            section = opened or section
            if opened in ("minimise", "maximise"):
                raise ModelError("a second objective begins here")
            if self.tokens.peek().kind == "end":
                self.tokens.take()
                raise ModelError("there is no End; the file may be cut short")
            if opened is None:
                self._statement(section)
        self.tokens.expect("end", "nothing after End")

    def _statement(self, section: str) -> None:
        if section in ("minimise", "maximise"):
            raise self.tokens.unexpected("+, - or Subject To")
        if section in ("integers", "binaries"):
            getattr(self.builder, section).add(self._used_variable(f"is among the {section}"))
        elif section in ("rows", "bounds"):
            self._row() if section == "rows" else self._bound()
        else:
            raise unsupported(f"{section} ('{self.tokens.take().text}')")

    def _section_ahead(self, labelled: bool = False) -> list[str]:
        """The words of a section's keyword. Before a colon or a comparison, such a word is a name."""
        for count in (2, 1):
            words, following = [self.tokens.peek(k).text.lower() for k in range(count)], self.tokens.peek(count)
            is_name = following.kind == "comparison" or (following.text == ":" and not labelled)
            if " ".join(words) in _SECTIONS and not is_name:
                return words
        return []

    def _open_section(self, labelled: bool = False) -> str | None:
        words = self._section_ahead(labelled)
        if len(words) == 1 and words != ["end"] and self.tokens.peek().text in self.builder.variables:
            raise ModelError(f"'{self.tokens.take().text}' is both a variable and a keyword; rename the variable")
        for word in words:
            self.tokens.skip(word)
        if words and labelled:
            self.tokens.skip(":")
        return _SECTIONS.get(" ".join(words))

    def _label(self) -> str | None:
        if self.tokens.peek(1).text == ":" and self.tokens.peek().kind in ("name", "number"):
            return (self.tokens.take(), self.tokens.take())[0].text
        return None

    def _objective(self) -> None:
        self._label()
        if not self._section_ahead():
            self.builder.cost, self.builder.constant = self._sum(quadratic=True)

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.peek().text in ("+", "-"):
            sign *= -1 if self.tokens.take().text == "-" else 1
        return sign

    def _variable(self) -> str:
        name = self.tokens.expect("name", "a variable")
        if name.lower() in (*_INFINITY, "nan"):
            raise ModelError(f"expected a variable or a finite number, got '{name}'")
        is_odd = name.count("(") != name.count(")") or name.endswith((";", ",", "²", "³"))
        if is_odd and name not in self.builder.variables:
            self.builder.warnings.append(f"line {self.tokens.last.line}: all of '{name}' is the name of a variable")
        self.builder.add_variable(name)
        return name

    def _variable_follows(self) -> bool:
        """After a number, which is otherwise a constant."""
        if self.tokens.skip("*"):
            return True
        if self.tokens.peek().kind != "name" or self.tokens.peek(1).text == ":":
            return False
        keyword = self._section_ahead()
        return not (keyword and (self.tokens.on_new_line or len(keyword) > 1))

    def _sum(self, quadratic: bool = False) -> tuple[dict[str, float], float]:
        """The coefficients, and the constant."""
        terms, constant, more = dict[str, float](), 0.0, True
        while more:
            factor, numbered = self._sign(), self.tokens.peek().kind == "number"
            factor *= coefficient(self.tokens.take().text) if numbered else 1
            if self.tokens.skip("["):
                if not quadratic:
                    raise unsupported("a quadratic constraint")
                self._quadratic_part(factor)
            elif numbered and not self._variable_follows():
                constant += factor
            else:
                name = self._variable()
                terms[name] = terms.get(name, 0) + factor
            more = self.tokens.peek().text in ("+", "-")
        return terms, constant

    def _quadratic_part(self, scale: float) -> None:
        """`[ 2 x ^ 2 + 3 x * y ] / 2`, after its first bracket."""
        tokens, more = self.tokens, self.tokens.peek().text != "]"
        while more:
            factor = scale * self._sign()
            if tokens.peek().kind == "number":
                factor *= coefficient(tokens.take().text)
                tokens.skip("*")
            first = second = self._variable()
            if tokens.skip("*"):
                second = self._variable()
            elif not self._two_after("^"):
                raise tokens.unexpected("'^ 2' or '* variable'")
            for entry in ((first, second), (second, first)):
                self.builder.hessian[entry] += factor / 2
            more = tokens.peek().text in ("+", "-")
        if not (tokens.skip("]") and self._two_after("/")):
            raise tokens.unexpected("'] / 2' at the end of the quadratic part")

    def _two_after(self, symbol: str) -> bool:
        if not (self.tokens.skip(symbol) and self.tokens.peek().kind == "number"):
            return False
        return float(self.tokens.peek().text) == 2 and bool(self.tokens.take())

    def _side(self) -> float:
        sign = self._sign()
        if self.tokens.peek().kind != "number" and self.tokens.peek().text.lower() not in _INFINITY:
            raise self.tokens.unexpected("a number")
        return sign * side(self.tokens.take().text)

    def _leading_sides(self) -> dict[str, float]:
        """From a `number <=` at the start of a statement."""
        signs = int(self.tokens.peek().text in ("+", "-"))
        first, second = self.tokens.peek(signs), self.tokens.peek(signs + 1)
        if (first.kind != "number" and first.text.lower() not in _INFINITY) or second.kind != "comparison":
            return {}
        value = self._side()
        return _sides(self.tokens.take().text, value, mirrored=True)

    def _all_sides(self, leading: dict[str, float]) -> dict[str, float]:
        if leading and self.tokens.peek().kind != "comparison":
            return leading
        trailing = _sides(self.tokens.expect("comparison", "+, -, <=, >= or ="), self._side())
        if leading.keys() & trailing.keys():
            raise ModelError("the two comparisons of a range must point the same way")
        return leading | trailing

    def _row(self) -> None:
        tokens, label = self.tokens, self._label()
        leading, line = self._leading_sides(), tokens.peek().line
        terms, constant = ({}, 0.0) if tokens.peek().kind == "comparison" else self._sum()
        if leading and tokens.last.line > line:
            raise ModelError("a row with a number on its left must stand on one line, or its end is in doubt")
        sides = self._all_sides(leading)
        if tokens.skip("->"):
            raise unsupported("an indicator constraint")
        if not (
            tokens.on_new_line or tokens.peek().kind == "end" or tokens.peek(1).text == ":" or self._section_ahead()
        ):
            raise tokens.unexpected("one number on the right of a row, and then a new line")
        low, high = sides.get("lower", -math.inf), sides.get("upper", math.inf)
        self.builder.add_row(Row(label, terms, low - constant, high - constant))

    def _used_variable(self, role: str) -> str:
        count, name = len(self.builder.variables), self._variable()
        if len(self.builder.variables) > count:
            self.builder.warnings.append(f"line {self.tokens.last.line}: '{name}' {role}, but is used nowhere")
        return name

    def _bound(self) -> None:
        leading, name = self._leading_sides(), self._used_variable("has bounds")
        free = not leading and self.tokens.skip("free")
        self.builder.bound(name, **({"lower": -math.inf, "upper": math.inf} if free else self._all_sides(leading)))
