"""Random densities as people write them: the source of a module, from a seed and a grammar.

In the tables, the first column names a kind of text, and the second gives its forms, with " | "
between those on one line. <kind> is a placeholder for a text, and $ keeps a local name apart from
those of enclosing blocks. A `define` row is put in the module if the program uses its name.
Each program draws on CORE and a few THEMES, so that one refused form does not hide all others.

A program must end on every float, and may let out no error but those of the `math` module.
`python -m tests.programs START STOP` checks those seeds, as `test_programs.py` does, and
`python -m tests.test_box_programs START STOP` does so in two to four variables.
"""

import itertools
import linecache
import random
import re
from collections import defaultdict
from typing import NamedTuple

BRANCH_POINTS = [-3, -1.5, -1, -0.3, 0, 0.25, 0.5, 1, 1.7, 2, 3, 4.5, 6, 50]  # branch thresholds
IMPORTS = """\
import collections, contextlib, cmath, copy, dataclasses, enum, functools, math, types, typing
<lazy>from math import exp, inf, log, sqrt
<lazy>import numpy as np
<lazy>from scipy import special, stats
lazy import pandas as pd
lazy import scipy.special
lazy from http import HTTPMethod
lazy from string import digits
lazy from sys import maxunicode
"""
CORE = f"""
place   {" | ".join(map(str, BRANCH_POINTS))}
c       0.3 | 0.5 | 0.75 | 1.0 | 1.5 | 2.0 | 2.5
lib     math | math | np
define  class Density:
            def evaluate(self, x):
                return f(x, shift=<c>)
            def __call__(self, x):
                return self.evaluate(x)
u       <x> | <x> | y | (<x> - <place>) | (<x> / <c>) | (<c> - <x>)
size    <u> | (<u> + 4) | abs(<e>) | (<c> + abs(<e>)) | (1.0 + <u> ** 2.0) | (<c> + abs(<u>))
e       <lib>.log(<size>) | <lib>.sqrt(<size>) | <lib>.log1p(<size>) | log(<size>) | sqrt(<size>)
e       <lib>.exp(-abs(<e>)) | <lib>.tanh(<e>) | <lib>.sin(<u>) | <lib>.cos(<u>) | math.atan(<e>)
e       (<e> + <e>) | (<e> - <e>) | (<c> * <e>) | (<e> / (<c> + abs(<e>))) | abs(<e>) ** 0.5
e       (<e> if <test> else <e>) | (<c> if <test> else <e>) | <c> * (<test>)
e       min(<e>, <e>) | max(<e>, <place>) | max(<c>, <e>) | np.maximum(<e>, <c>)
order   < | <= | > | >=
compare <x> <order> <place> | <u> <order> <place> | <place> <order> <x> | abs(<u>) <order> <c>
test    <compare> | <e> <order> <place> | <place> < <x> <= <place> + 4 | h <order> -<c>
test    (<test> and <test>) | (<test> or <test>) | (not <test>) | <x> == <place>
test    abs(<x> - <place>) < 0.01 | <lib>.isnan(<e>) | <lib>.isfinite(<e>)
step    h += <e> | h -= <c> * abs(<e>) | h = h - <c> | h += <c> | y = <e> | h -= <lib>.exp(<u>)
exit    return <result> | return <result> | return <nothing>
block   <step>
block   if <test>:
            <block>
block   if <test>:
            <exit>
block   if <test>:
            <block>
        else:
            <block>
block   if <test>:
            <block>
        elif <test>:
            <block>
            <exit>
        else:
            <block>
"""
LEAVES = {"e": "u", "test": "compare", "block": "step"}  # a kind's form at depth
MAX_DEPTH = 5

THEMES = {
    "loops": """
block   for i$ in range(3):
            if <x> < i$ - <c>:
                <jump>
            <block>
block   for edge$, weight$ in zip([-1, 0.5, 2], (0.5, -1.0, 1.5)):
            if <u> < edge$:
                h += weight$
                break
        else:
            <block>
block   n$, rest$ = 0, <e>
        while rest$ > <c> and n$ < 4:
            n$ += 1
            rest$ = rest$ / 2
            if <test>:
                <jump>
            h -= <c>
jump    break | continue | <exit>
""",
    "handlers": """
risk    math.log(<u>) | math.sqrt(<u>) | math.acos(<u>) | math.atanh(<u>) | math.log1p(<u>)
risk    -exp(300 * <u>) | -math.cosh(200 * <u>) | -math.pow(<u>, 1.5) | np.log(<u>) | <e>
pole    math.tanh(1 / max(<u>, 0)) | math.atan(1 / math.floor(<x>)) | np.tanh(1 / np.floor(<u>))
pole    math.atan(1 / math.exp(-400 * abs(<u>))) | math.tanh(math.sin(<x>) / (<test>))
errors  ValueError | OverflowError | (ValueError, OverflowError) | ArithmeticError | Exception
block   try:
            h += <risk>
            <block>
        except <errors>:
            <block>
block   try:
            term$ = <risk>
        except ValueError:
            <exit>
        except OverflowError:
            <step>
        else:
            h += term$
        finally:
            <step>
block   try:
            h += <pole>
        except ZeroDivisionError:
            <block>
block   with contextlib.suppress(<errors>):
            h += <risk>
            <block>
block   try:
            if <test>:
                raise ValueError("outside the support")
            with np.errstate(all=<state>):
                h += np.sqrt(<size>)
        except (ValueError, FloatingPointError):
            <step>
block   try:
            h += seen.setdefault(<x>, <c>)
        except TypeError:
            <step>
state   "ignore" | "raise"
define  seen = {}
""",
    "builtins": """
e       float(<e>) | (int(<x>) / 2) | (round(<x>) / 2) | round(<u>, 1) | (math.floor(<x>) / 2)
e       (<u> // <c>) | sum([<e>, <e>]) | math.fsum((<e>, <c>)) | max([<e>, <e>, <c>])
e       min(<e>, <c>, key=abs) | sorted([<u>, <c>, <e>])[1] | math.copysign(<c>, <u>)
e       math.hypot(<e>, <c>) | math.erf(<e>) | pow(abs(<e>), 0.5) | divmod(<u>, 2.0)[1]
e       (<u> % <c>) | (max(<u>, 0) or <c>) | ((<test>) + (<test>)) * <c>
test    isinstance(<x>, float) | np.isscalar(<u>) | bool(<u>) | <u> != <u> | int(<x>) % 2 == 0
test    math.floor(<x>) in (0, 2) | math.isclose(<x>, <place>, abs_tol=0.1) | type(<x>) is int
step    x = float(x) | y = float(<u>)
""",
    "functions": """
define  def huber(t, k=<c>, *, scale=<c>):
            if abs(t) <= k:
                return t * t / 2 / scale
            return k * (abs(t) - k / 2) / scale
define  def make_ramp(start):
            return lambda t, floor=0.0: <lib>.log(1 + t - start) if t > start else floor
define  ramp = make_ramp(<place>)
define  soft = functools.partial(huber, scale=4.0)
define  def terms(t):
            for centre in (-1, 0.5, 2):
                if t > centre:
                    yield math.sqrt(t - centre)
define  def halve(t, n=3):
            return t if n == 0 or t < 1 else halve(t / 2, n - 1)
define  @functools.lru_cache
        def constant(n):
            return math.lgamma(n)
e       huber(<e>) | huber(<u>, k=<c>) | ramp(<e>) | soft(<e>) | sum(terms(<u>)) | halve(<e>)
e       (lambda t, s=<c>: t / s if t > 0 else s)(<e>) | next(terms(<u>), <c>) | constant(4)
e       sum(abs(<u> - m) for m in (0, 1.5) if <x> > m) | max([<e> - m for m in range(2)])
e       functools.reduce(max, map(math.tanh, [<e>, <e>]))
test    any(<u> < m for m in (-1, 0.5)) | all([<test>, <test>]) | callable(soft)
test    soft.func is huber | huber.__name__ == "huber"
block   def penalise$(amount):
            nonlocal h
            if <test>:
                h -= abs(amount)
        penalise$(<e>)
""",
    "objects": """
define  class Base:
            weight = <c>
            def term(self, t):
                return -self.weight * <lib>.sqrt(abs(t))
define  class Model(Base):
            def __init__(self, cut, data=()):
                self.cut, self.data = cut, data
            @property
            def edge(self):
                return self.cut + self.weight
            def term(self, t):
                return super().term(t) if t < self.edge else -2.0
            def __call__(self, t):
                return self.term(t - 1) / 2
            def __len__(self):
                return len(self.data)
define  @dataclasses.dataclass(frozen=True)
        class Prior:
            mean: float = 0.0
            def term(self, t):
                return -math.log1p(abs(t - self.mean))
define  class Window(typing.NamedTuple):
            low: float
            high: float
            def holds(self, t):
                return self.low < t < self.high
define  Side = enum.Enum("Side", "LOWER UPPER BOTH")
define  side = Side.BOTH
define  model = Model(<place>)
define  prior = Prior()
define  window = Window(-1, <c>)
define  options = types.SimpleNamespace(shift=<c>, link=math.tanh, limit=None)
define  settings = {"side": side, "link": math.tanh, "parts": [model, prior], "weights": []}
e       model(<e>) | model.term(<e>) | prior.term(<e>) | Prior(<c>).term(<u>) | options.link(<e>)
e       Model(<u>).edge | settings["link"](<e>) | sum(p.term(<u>) for p in settings["parts"])
e       dataclasses.replace(prior, mean=<c>).term(<u>) | {Side.BOTH: <c>}.get(side, <u>)
fact    side == Side.BOTH | side is Side.BOTH | side != settings["side"] | side in list(Side)
fact    isinstance(model, Base) | type(prior) is Prior | prior == Prior() | bool(model)
fact    callable(prior) | hasattr(prior, "__len__") | options.link is math.tanh | not prior
fact    options.limit is None | not settings["weights"] | window == (-1, 1.0) | side.value == 3
test    (<compare> and <fact>) | (<compare> or <fact>) | window.holds(<e>) | <u> > window.high
test    Window(<u>, 3) < window | Prior(<u>) == prior
""",
    "identity": """
define  class Kind(<enum>):
            BACKGROUND = enum.auto()
            LINE = enum.auto()
            def weigh(self, t):
                return math.tanh(t) if self is Kind.LINE else -1.0
enum    enum.Enum | enum.Enum | enum.IntEnum | enum.StrEnum | enum.Flag
define  @dataclasses.dataclass(frozen=True)
        class Key:
            name: str
define  class Pair(typing.NamedTuple):
            kind: Kind
            index: int
define  class Source:
            def weigh(self, t):
                return -math.sqrt(abs(t))
define  source = Source()
define  MISSING = sentinel("MISSING")
key     Kind.LINE | Kind.LINE | Kind.BACKGROUND | Key("line") | source | MISSING
mapping dict | frozendict | types.MappingProxyType | collections.ChainMap | collections.UserDict
define  weights = <mapping>({Kind.LINE: <c>, Key("line"): <c>, source: <c>, MISSING: <c>})
define  pairs = <mapping>({Pair(Kind.LINE, 1): <c>})
define  series = pd.Series({Kind.LINE: <c>, Key("line"): <c>, source: <c>})
column  pd.Series | pd.Categorical | pd.Index | list
define  table = pd.DataFrame({"kind": <column>(list(Kind)), "weight": [0.5, <c>]})
define  objects = np.array([Kind.LINE, Key("line"), source, MISSING], dtype=object)
fact    <key> in weights | <key> in series | (objects == <key>).any() | Pair(Kind.LINE, 1) in pairs
fact    (table.kind == Kind.LINE).any() | table.kind.isin({Kind.LINE}).any() | objects[2] is source
fact    any(table.kind.map(lambda kind: kind is Kind.LINE)) | <key> in series.to_dict()
fact    digits == "0123456789" | maxunicode == 0x10FFFF | HTTPMethod("GET") is HTTPMethod.GET
test    (<compare> and <fact>) | (<compare> or <fact>) | (<compare> or not <fact>)
e       weights.get(<key>, 0.0) | series.get(<key>, 0.0) | Kind.LINE.weigh(<e>) | <c> * bool(<fact>)
e       table.weight[table.kind == Kind.LINE].sum() | objects[0].weigh(<e>) | objects[2].weigh(<e>)
""",
    "recent syntax": """
define  @dataclasses.dataclass(frozen=True)
        class Shift:
            by: float = 0.0
define  def blend(first, t, last):
            return first * math.tanh(t) + last
define  bound = functools.partial(blend, <c>, functools.Placeholder, <c>)
e       bound(<e>) | functools.partial(blend, functools.Placeholder, <e>)(<c>, 0.0)
e       copy.replace(Shift(), by=<e>).by | copy.replace(types.SimpleNamespace(by=0), by=<e>).by
e       frozendict(value=<e>)["value"] | float.from_number(<e>) | scipy.special.expit(<e>)
e       math.fma(<e>, <c>, <e>) | math.sumprod([<e>, <e>], (<c>, -1)) | math.fmax(<e>, <c>)
e       math.fmin(<e>, <e>) | math.remainder(<u>, <c>) | math.fmod(<u>, <c>) | math.modf(<u>)[0]
subject <e> | <u> | Shift(<e>) | (<e>, <c>) | float(<u>) | int(<x>)
block   match <subject>:
            case str()|list():
                h -= 9
            case Shift(value$)|tuple((value$, _)):
                h -= abs(value$)
            case int(value$) if value$ > 1:
                <block>
            case float(value$):
                h += math.tanh(value$)
""",
    "array API": """
define  NODES = np.array([-1.0, 0.25, <c>])
vector  (<u> - NODES) | np.array([<e>, <c>, <u>]) | np.tanh(NODES * <e>) | np.linspace(<u>, <c>, 3)
e       np.vecdot(<vector>, NODES) / 3 | np.matvec(np.tri(3), <vector>)[1] | np.trapezoid(<vector>)
e       np.cumulative_sum(<vector>, include_initial=True)[2] | np.unstack(<vector>)[1]
e       np.linalg.vector_norm(<vector>) | np.sum(<vector>, where=NODES > 0) | np.ptp(<vector>)
e       np.sum(NODES, where=<vector> > 0) | np.cumprod(np.tanh(<vector>))[1] | np.argmax(<vector>)
e       np.convolve(<vector>, [0.5, 0.25])[2] | np.split(<vector>, [1])[1].mean()
e       np.diag(<vector>)[1].sum() | np.count_nonzero(<vector> > 0) | np.nanmax(<vector>)
""",
    "random variables": """
leaf    stats.Normal() | stats.Normal(mu=<place>, sigma=<c>) | stats.Logistic()
leaf    stats.Uniform(a=-2, b=4.5) | stats.make_distribution(stats.gamma)(a=2.5)
node    <leaf> | (<c> * <leaf> + <place>) | (<c> - <leaf>) | abs(<leaf>) | stats.exp(<leaf>)
node    stats.truncate(2 * stats.Normal() + <c>, -1.5, 3)
root    <node> | stats.Mixture([<node>, <node>])
root    stats.Mixture([<leaf>, <node>], weights=[0.3, 0.7])
define  variate = <root>
step    h += variate.logpdf(<u>) | h += np.log(0.1 + variate.pdf(<u>))
step    h += stats.Normal(mu=<u>, sigma=3).logpdf(<c>) | h += (2 * stats.Logistic()).ccdf(<u>)
step    h += stats.Mixture([stats.Normal(), stats.Normal(mu=<u>, sigma=2)]).logpdf(<c>)
""",
    "arrays": """
define  DATA = np.array([-1.0, 0.5, <c>])
array   (<u> - DATA) | np.array([<e>, <c>, <u>]) | np.abs(DATA * <u>) | np.tanh(DATA + <e>)
array   np.where(DATA < <u>, DATA, <e>) | np.full(3, 1.0) * <u> | np.log(4 + DATA + <u>)
reduce  np.sum | np.mean | np.max | np.min | np.std | np.median | np.nansum | sum | max
e       <reduce>(<array>) | np.dot(<array>, DATA) / 3 | np.cumsum(<array>)[1] | (<array>).sum()
e       np.where(<test>, <e>, <c>) | np.clip(<e>, -1, <c>) | np.logaddexp(<e>, <e>)
e       np.piecewise(1.0 * <x>, [<x> < <place>], [np.tanh, <c>]) | np.sum(DATA[DATA < <u>])
e       np.select([<test>, <test>], [<e>, <c>]) | np.full_like(np.floor(<u>), <c>)
e       np.nan_to_num(np.sqrt(<u>)) | np.sort(<array>)[1] | np.linalg.norm(<array>)
test    np.all(<array> > 0) | np.any(<array> > 2) | (<array> < 1).sum() == 2
view    a | a[1:] | a[::-1] | a.reshape(3, 1) | a.copy() | np.asarray(a) | a.T | +a
write   b += <c> | b *= -<c> | b[0] = <e> | b[b < <place>] = <c> | np.abs(b, out=b)
write   b -= <u> | b = b + <c> | a -= <c>
block   a = <array>
        b = <view>
        if <test>:
            <write>
        h += <reduce>(a) / 3 - np.max(b) / 4
block   out = np.zeros(3)
        out[DATA > <u>] = <c>
        out[1] += <e>
        h += out.mean()
""",
    "tables": """
define  EDGES = np.array([-1.5, 0.0, 0.5, 2.0, 4.5])
define  LEVELS = np.array([0.2, -1.0, <c>, 0.0, -<c>, 1.0], dtype=<dtype>)
define  STEPS = [0.0, <c>, -1.0, -inf, 0.5]
dtype   float | float | float | int
e       LEVELS[np.searchsorted(EDGES, <e>)] | LEVELS[np.searchsorted(EDGES, <u>, side="right")]
e       LEVELS[int(min(abs(<x>), 5))] | STEPS[min(int(abs(<x>)), 4)] | LEVELS[int(<x>) % 6]
e       np.interp(<e>, EDGES, LEVELS[1:]) | np.interp(<u>, EDGES, LEVELS[1:], left=-<c>)
e       LEVELS[np.digitize(<u>, EDGES)] | {0: <c>, 2: -1.0}.get(math.floor(<x>), 0.0)
e       (<c>, -1.0)[bool(<test>)]
block   try:
            h += STEPS[int(<x>)]
        except IndexError:
            <step>
""",
    "complex": """
z       (<u> + <c> * 1j) | complex(<c>, <u>) | (1 / (<u> - <c> * 1j)) | np.exp(1j * <u>)
z       cmath.exp(1j * math.atan(<u>)) | np.sqrt(<u> + 0j) | (<u> * (1 - 2j)).conjugate()
e       abs(<z>) | <z>.real | <z>.imag | np.angle(<z>) | np.log(1 + np.abs(<z> * <z>))
e       np.real(<z> + <z>) | special.wofz(<u> + 1j).real
""",
    "scipy": """
define  law = <frozen>
frozen  stats.norm(<place>, 2) | stats.gamma(<c>, loc=-4) | stats.t(<df>) | stats.expon(-3)
frozen  stats.cauchy(<place>) | stats.uniform(-2, 7) | stats.logistic() | stats.laplace(1)
df      3 | <c> | np.inf
e       special.expit(<e>) | special.erf(<e>) | special.ndtr(<e>) | special.log_ndtr(<u>) / 4
e       -special.gammaln(<size>) | special.xlogy(<c>, <size>) | special.logsumexp([<e>, <c>])
e       special.j0(<u>) | special.i0e(<u>) | -math.lgamma(<size>) | special.betaln(<size>, <c>)
step    h += law.logpdf(<u>) | h += stats.norm.logpdf(<u>, scale=3) | h += law.cdf(<u>)
step    h += np.log(0.1 + law.pdf(<u>))
test    <x> > law.support()[0] | (<compare> or isinstance(law, stats.distributions.rv_frozen))
""",
}

# The first term makes most programs integrable.
REAL = """
base    -<x> * <x> / 2 | -0.5 * ((<x> - <place>) / <c>) ** 2 | -<x> ** 2 / 8 | -4 * abs(<x> - 1)
base    -<lib>.log(1 + <x> ** 2) - <x> ** 2 / 4 | <c> * <lib>.log(<x>) - 4 * <x>
domain  None | None | None | (0, None) | (None, 2) | (-4, 7) | (0, 1) | (0.5, 60)
"""
DISCRETE = """
base    -<x> * <x> / 18 | -3 * abs(<x> - 2) | <x> * log(4.5) - math.lgamma(abs(<x>) + 1) - abs(<x>)
domain  None | (0, None) | (1, None) | (-20, 40) | (0, 300)
count   min(abs(int(<x>)), 30)
e       (<x> % 3) | (<x> // 2) | (<x> ** 3 % 7) | log(math.comb(30, <count>)) / 4 | (<x> / 2)
e       log(math.factorial(<count>)) / 9 | 9 ** <count> / 10 ** <count> | (int(<x>) & 3)
test    <x> % 2 == 0 | <x> in (1, 2, 6) | isinstance(<x>, int) | (<x> + 10**17) % 2 == 1
"""
FORMS = {
    "logpdf": "result  h | h | h + <e> | h - <c>\nnothing -inf | -np.inf | float('-inf')",
    "pdf": "result  <lib>.exp(h) | <c> * np.exp(h) | exp(h) * abs(<e>)\nnothing 0.0 | 0",
}
ENTRIES = """
entry   f | f | f | f | f, args=(<c>,) | functools.partial(f, shift=<c>) | lambda t: f(t, <c>)
entry   Density() | Density().evaluate
"""

# In several variables <x> is any coordinate, <pair> two different ones, and <v> all as a vector.
# A <link> makes the slope along one axis depend on another coordinate, in the bulk.
MULTIVARIATE = """
u       (<x> - <x>) | (<x> + <c> * <x>) | (<x> * <x> / 4)
e       <lib>.hypot(<pair>) | np.arctan2(<pair>) | math.atan2(<u>, <u>) | max(<pair>) | min(<v>)
e       np.linalg.norm(<v> - <place>) | (<v> @ SLOPES) | np.std(<v>)
e       (MATRIX @ <v>)[-1] | np.tanh(<v> @ MATRIX @ <v>) | np.sum(np.cos(np.diff(<v>)))
e       np.sort(<v>)[1] | np.prod(np.tanh(<v>)) | <rare>
rare    np.linalg.solve(MATRIX, <v>)[0] | np.linalg.norm(<v>, 1) | np.argmax(<v>)
rare    np.einsum("i,i", <v>, SLOPES) | np.outer(<v>, SLOPES).sum() | math.dist(<v>, SLOPES)
compare <x> <order> <x> | <x> + <x> <order> <place> | np.hypot(<pair>) <order> <c>
test    np.all(<v> > <place>) | np.any(np.abs(<v>) < <c>) | np.abs(<v>).max() < 2 | <x> == <x>
base    -<v> @ MATRIX @ <v> / 2 | -np.sum((<v> / 2.0 - <c>) ** 2) | -4 * np.linalg.norm(<v>)
link    0 | 0 | -np.subtract(<pair>) ** 2.0 | 2 * np.tanh(np.multiply(<pair>)) | <x> * np.cos(<x>)
link    -<c> * abs(np.multiply(<pair>))
"""
REAL_AXES = """
term    -@ * @ / 2 | -0.5 * ((@ - <place>) / <c>) ** 2 | -@ ** 2 / 8 | -4 * abs(@ - 1)
term    -<lib>.log(1 + @ ** 2) - @ ** 2 / 4 | <c> * <lib>.log(@) - 4 * @
side    None | None | (0, None) | (None, 2) | (-4, 7) | (-4, 7) | (-3, 3) | (0, 1) | (0.5, 60)
"""
DISCRETE_AXES = """
term    -(@ / 3) ** 2 / 2 | -3 * abs(@ - 2) | @ * log(4.5) - math.lgamma(abs(@) + 1) - abs(@)
side    None | (0, None) | (1, None) | (-20, 40) | (-20, 40) | (-5, 6) | (0, 300)
"""
PARAMETERS = """
u       (<x> - <p>) | (<p> * <x>) | <p>
size    (<c> + <p> ** 2)
compare <x> <order> <p> | <p> <order> <place>
"""


def parse_grammar(table):
    """Return a dict from each kind in `table` to the list of its forms."""
    forms = defaultdict(list)
    for kind, text in re.findall(r"^(\w+) +(.*(?:\n .*)*)", table, re.MULTILINE):
        forms[kind].extend(text.replace("\n" + 8 * " ", "\n").split(" | "))
    return forms


class ProgramGenerator:
    """Expands placeholders at random. A theme expands up to half of those it has forms for."""

    def __init__(self, rng, tables, themes):
        self.rng, self.core = rng, parse_grammar("\n".join(tables))
        self.themes, self.used = {name: parse_grammar(THEMES[name]) for name in themes}, set()

    def choose(self, kind, depth):
        if kind in LEAVES and self.rng.random() < (depth - 1) / (MAX_DEPTH - 1):
            kind = LEAVES[kind]
        candidates = [(name, form) for name, table in self.themes.items() for form in table[kind]]
        if not self.core[kind] or self.rng.random() < min(len(candidates) / 6, 0.5):
            name, form = self.rng.choice(candidates)
            self.used.add(name)
            return form
        return self.rng.choice(self.core[kind])

    def fill(self, text, depth=0):
        def expand_placeholder(placeholder):
            indent = re.match(" *", placeholder.string[: placeholder.start()].rpartition("\n")[2])[
                0
            ]
            form = self.choose(placeholder[1], depth).replace("$", str(depth))
            return self.fill(form, depth + 1).replace("\n", "\n" + indent)

        return re.sub(r"<(\w+)>", expand_placeholder, text)

    def with_definitions(self, source):
        rows = [row for table in (self.core, *self.themes.values()) for row in table["define"]]
        for row in reversed(rows):  # a definition uses only those above it
            name = re.search(r"^(?:def |class )?(\w+)", row, re.MULTILINE)[1]
            if re.search(rf"\b{name}\b", source):
                source = f"{self.fill(row)}\n{source}"
        return source


class Program(NamedTuple):
    seed: int
    themes: list[str]
    source: str
    dim: int = 1

    def arguments(self):
        """Run the program in a new namespace, and return its keyword arguments for a sampler."""
        file, names = f"<program {self.seed}>", {"__name__": "program"}
        linecache.cache[file] = len(self.source), None, self.source.splitlines(True), file
        exec(compile(self.source, file, "exec"), names)
        return names["arguments"]


def make_univariate_grammar(is_discrete, row):
    """Return the grammar tables, the first lines of the function, and the domain."""
    tables = ["x       x", DISCRETE if is_discrete else REAL]
    return tables, [f"def f(x, {row}shift=<c>):"], "<domain>"


def make_multivariate_grammar(is_discrete, row, dim, style):
    """Return the tables, first lines and domain. `style` is "vector", "unpacked" or "names"."""
    names = ["x", "x1", "x2", "x3"][:dim]
    listed, sides = ", ".join(names), ", ".join(["<side>"] * dim)
    leaves = ["x", *(f"v[{i}]" for i in range(1, dim))] if style == "vector" else names
    axes = DISCRETE_AXES if is_discrete else REAL_AXES
    rows = [
        "x       " + " | ".join(leaves),
        "pair    " + " | ".join(map(", ".join, itertools.permutations(leaves, 2))),
        "v       " + (f"np.array([{listed}])" if style == "names" else "v"),
        f"define  MATRIX = np.eye({dim}) * <c> + 0.25",
        f"define  SLOPES = np.linspace(-0.5, <c>, {dim})",
        *["base    " + " + ".join(f"(<term{i}>)" for i in range(dim)) + " + <link>"] * 6,
        *(axes.replace("term ", f"term{i} ").replace("@", x) for i, x in enumerate(leaves)),
        *re.findall(r"^(?:count|e|test) .*", DISCRETE * is_discrete, re.MULTILINE),
    ]
    if style == "names":
        domain = "dict(" + ", ".join(f"{name}=<side>" for name in names) + ")"
        return [MULTIVARIATE, *rows], [f"def f({listed}, {row}shift=<c>):"], domain
    first = "x = v[0]" if style == "vector" else f"{listed} = v"
    return [MULTIVARIATE, *rows], [f"def f(v, {row}shift=<c>):", first], f"[{sides}], dim={dim}"


def make_program(seed, dim=1, parameters=0):
    """A density of `dim` variables. With `parameters` it is f(x, *row), and `args` is one row."""
    rng = random.Random(seed)
    is_discrete, form = rng.random() < 0.15, rng.choice(["logpdf", "logpdf", "logpdf", "pdf"])
    themes = rng.sample(list(THEMES), rng.choice([0, 1, 1, 1, 1, 2]))
    names, entries = [f"p{i}" for i in range(parameters)], ENTRIES
    row, tags = "".join(f"{name}, " for name in names), ["whole numbers"] * is_discrete
    if dim == 1:
        tables, head, domain = make_univariate_grammar(is_discrete, row)
    else:
        style = rng.choice(["vector", "unpacked", "names"])
        tables, head, domain = make_multivariate_grammar(is_discrete, row, dim, style)
        tags += [style, f"{dim} variables"]
        if style == "names":
            entries = "entry   f | f, args=(<c>,) | functools.partial(f, shift=<c>)"
    if parameters:
        tables += [PARAMETERS, "p       " + " | ".join(names)]
        entries = f"entry   f, args=({'<place>, ' * parameters})"
    generator = ProgramGenerator(rng, [CORE, *tables, entries, FORMS[form]], themes)
    body = ["h, y = <base>, <x> - shift", *["<block>"] * rng.randint(1, 3), "return <result>"]
    source = generator.fill(
        "\n    ".join([*head, *body])
        + f"\narguments = dict({form}=<entry>, domain={domain}, discrete={is_discrete})\n"
    )
    imports = re.sub("<lazy>", lambda _: rng.choice(["", "", "lazy "]), IMPORTS)
    source = imports + generator.with_definitions(source)
    return Program(seed, sorted(generator.used) + tags, source, dim)


if __name__ == "__main__":
    import sys

    from tests.test_programs import report_results

    sys.exit(report_results(map(make_program, range(*map(int, sys.argv[1:])))))
