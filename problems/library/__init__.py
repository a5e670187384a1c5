"""The test problems. Each family is a module, with its numbers beside it and a line here."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from problems.problem import Problem

EXACT = "exact"
OUR_STARTS = "model exact, starts ours"
STAND_IN = "stand-in: the original is not public"


@dataclass(frozen=True)
class Entry:
    name: str  # also the name of the function that builds it
    module: str
    suite: str
    fidelity: str
    about: str

    def builder(self) -> Callable[..., Problem]:
        """The function that builds the problem; its keyword arguments are the parameters."""
        return getattr(import_module(f"{__name__}.{self.module}"), self.name)


_ENTRIES = [
    Entry("billups", "billups", "hard", OUR_STARTS, "a one-variable trap for descent methods"),
    Entry("colvdual", "colville", "hard", OUR_STARTS, "dual of Colville's cubic programme"),
    Entry("ehl_k40", "ehl", "hard", OUR_STARTS, "lubricated cylinders, 40 nodes"),
    Entry("ehl_k60", "ehl", "hard", OUR_STARTS, "lubricated cylinders, 60 nodes"),
    Entry("ehl_k80", "ehl", "hard", OUR_STARTS, "lubricated cylinders, 80 nodes"),
    Entry("ehl_kost", "ehl", "hard", OUR_STARTS, "lubricated cylinders, 100 nodes"),
    Entry("pgvon105_like", "vonthunen", "hard", STAND_IN, "land use on 20 rings"),
    Entry("pgvon106_like", "vonthunen", "hard", STAND_IN, "land use with no numeraire"),
    Entry("scarfbnum", "scarf", "hard", OUR_STARTS, "Scarf's economy with a numeraire"),
    Entry("scarfbsum_like", "scarf", "hard", STAND_IN, "Scarf's economy, prices summing to 1"),
    Entry("vonthmcp", "vonthunen", "hard", EXACT, "von Thunen's land use on 12 rings"),
    Entry("vonthmge_like", "vonthunen", "hard", STAND_IN, "land use with incomes as variables"),
    Entry("duopoly_like", "duopoly", "hard", STAND_IN, "a dynamic race for quality"),
    Entry("simple_ex_like", "permits", "hard", STAND_IN, "Cournot firms under an emission cap"),
    Entry("games_like", "games", "hard", STAND_IN, "a 7 x 7 two-player game"),
    Entry("bertsekas", "bertsekas", "classics", EXACT, "traffic on a ring road"),
    Entry("choi", "choi", "classics", EXACT, "price competition among 14 brands"),
    Entry("colvnlp", "colville", "classics", OUR_STARTS, "Colville's cubic programme"),
    Entry("hansmcp", "scarf", "classics", EXACT, "Scarf's economy with incomes as variables"),
    Entry("josephy", "kojima", "classics", EXACT, "a quadratic problem in four variables"),
    Entry("kojshin", "kojima", "classics", EXACT, "a quadratic problem with two solutions"),
    Entry("munson1", "munson", "classics", EXACT, "a linear problem in three variables"),
    Entry("nash", "nash", "classics", EXACT, "a Cournot market of ten firms"),
    Entry("pies", "pies", "classics", EXACT, "a market for coal and oil"),
    Entry("obstacle", "membranes", "classics", EXACT, "a membrane between obstacles; sparse"),
    Entry("bratu", "membranes", "classics", EXACT, "a membrane under a ceiling; sparse"),
]
ENTRIES = {entry.name: entry for entry in _ENTRIES}
