"""One level of the NPA hierarchy: its moment matrices, and the constraints they can express."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ldsq.compilers.npa.algebra import ONE, Polynomial, Word, constant, difference
from ldsq.compilers.npa.basis import Block, moment_blocks
from ldsq.compilers.npa.operators import OperatorProgram


@dataclass(frozen=True, eq=False)
class Level:
    program: OperatorProgram
    blocks: list[Block]
    localisers: list[tuple[Polynomial, list[Word]]]
    """The matrix of the moments u† p v, over the words, is positive semi-definite."""
    equations: list[Polynomial]
    """Each has the moment 0."""
    independent: list[list[bool]]
    """For each block, the words whose rows the equations do not make from the others. The rest
    only keep the matrix singular, which costs an interior-point solver its accuracy."""


def hierarchy_level(
    program: OperatorProgram, number: int, patterns: Sequence[str] = (), apart: bool = True
) -> Level:
    moments = _Moments(program, moment_blocks(program, number, patterns, apart))
    localisers = [*moments.of_inequalities(number), *moments.of_contractions()]
    equations, blocks = _distinct(moments.equations()), moments.blocks
    independent = [moments.independent(block) for block in blocks]
    return Level(program, blocks, localisers, equations, independent)


def _distinct(polynomials: Iterable[Polynomial]) -> list[Polynomial]:
    return list({frozenset(each.items()): each for each in polynomials if each}.values())


def _quotient(word: Word, divisor: Word) -> Word | None:
    """The word that gives `word` when `divisor` follows it."""
    cut = len(word.chain) - len(divisor.chain)
    scalars = Counter(word.scalars)
    scalars.subtract(divisor.scalars)
    if cut < 0 or word.chain[cut:] != divisor.chain or min(scalars.values(), default=0) < 0:
        return None
    return Word(tuple(scalars.elements()), word.chain[:cut])


class _Moments:
    def __init__(self, program: OperatorProgram, blocks: list[Block]) -> None:
        self._program, self._algebra, self.blocks = program, program.algebra, blocks
        self._vector_blocks = [block for block in blocks if block.of_vectors]
        products = (
            self._algebra.times(self._algebra.adjoint(u), v)
            for block in blocks
            for u, v in itertools.combinations_with_replacement(block.words, 2)
        )
        self._known = dict.fromkeys(self._algebra.moment(word) for word in products if word)

    def _covers(self, polynomial: Polynomial) -> bool:
        return all(self._algebra.moment(word) in self._known for word in polynomial)

    def _localising(self, polynomial: Polynomial, candidates: list[Word]) -> list[Word]:
        words: list[Word] = []
        for u in candidates:
            if all(self._covers(self._algebra.sandwich(u, polynomial, v)) for v in (u, *words)):
                words.append(u)
        return words

    def of_inequalities(self, level: int) -> Iterator[tuple[Polynomial, list[Word]]]:
        for polynomial in _distinct(self._program.inequalities):
            choices = self._candidates(polynomial, level)
            found = dict.fromkeys(tuple(self._localising(polynomial, words)) for words in choices)
            yield from ((polynomial, list(words)) for words in found if words)

    def _candidates(self, polynomial: Polynomial, level: int) -> Iterator[list[Word]]:
        yield [ONE]
        room = level - (max(word.degree for word in polynomial) + 1) // 2
        kinds = {self._algebra.kind(k) for word in polynomial for k in word.letters}
        for block in self.blocks:
            # An inner product is a number on ψ alone, so it cannot stand between vectors.
            if block.of_vectors and "vector" in kinds:
                continue
            if room > 0:
                yield [word for word in block.words if word.degree <= room]
            # Without these an empty cluster's moments could grow at no cost.
            if kinds == {"indicator"}:
                yield [
                    word
                    for word in block.words
                    if word.degree <= level
                    and "indicator" not in map(self._algebra.kind, word.scalars)
                ]

    def _acted_on(self, matrix: Polynomial, block: Block) -> list[Word]:
        """The vectors of a block whose images are in it too."""
        words = set(block.words)
        return [u for u in block.words if self._algebra.product(matrix, {u: 1.0}).keys() <= words]

    def of_contractions(self) -> Iterator[tuple[Polynomial, list[Word]]]:
        algebra = self._algebra
        for (matrix, limit), block in itertools.product(
            self._program.contractions, self._vector_blocks
        ):
            square = algebra.product(algebra.transposed(matrix), matrix)
            if square and (words := self._acted_on(matrix, block)):
                yield difference(constant(limit**2), square), words

    def equations(self) -> Iterator[Polynomial]:
        program, algebra = self._program, self._algebra
        ending_in: dict[int, list[Word]] = defaultdict(list)
        for moment in self._known:
            for word in dict.fromkeys((moment, algebra.adjoint(moment))):
                for symbol in {*word.scalars, *word.chain[-1:]}:
                    ending_in[symbol].append(word)
        for equation in program.scalar_equations:
            lead = max(equation, key=lambda word: (len(word.chain), word.degree))
            factors = (
                _quotient(word, lead) for word in ending_in[(*lead.scalars, *lead.chain)[-1]]
            )
            multiples = (algebra.product({factor: 1.0}, equation) for factor in factors if factor)
            yield from filter(self._covers, multiples)
        for block in self._vector_blocks:
            vectors = self.null_vectors(block)
            yield from (algebra.sandwich(u, vector) for vector in vectors for u in block.words)

    def null_vectors(self, block: Block) -> list[Polynomial]:
        """The combinations of a block's words that the equations make 0."""
        words, program = set(block.words), self._program
        vectors = [equation for equation in program.vector_equations if equation.keys() <= words]
        for matrix in program.operator_equations if block.of_vectors else ():
            vectors += [
                self._algebra.product(matrix, {u: 1.0}) for u in self._acted_on(matrix, block)
            ]
        return vectors

    def independent(self, block: Block) -> list[bool]:
        """False for one word of each null vector, if it is in no other."""
        vectors = self.null_vectors(block)
        uses = Counter(word for vector in vectors for word in vector)
        own = ([word for word in vector if uses[word] == 1] for vector in vectors)
        implied = {max(words, key=lambda word: word.degree) for words in own if words}
        return [word not in implied for word in block.words]
