# Each term of the model reaches the kernels as a linear predictor, offset + coefficients @ columns.
# So bases and priors stay in Python, and a kernel class finds what it needs by the term's name.

ctypedef struct Predictor:
    const double* value
    double* gradient

ctypedef struct Block:
    Py_ssize_t start, length, first, count  # among the predictors, and among the coefficients
    const double* offset
    const double* columns


@cython.final
cdef class Predictors(Workspace):
    cdef readonly int size
    cdef readonly dict places
    cdef Py_ssize_t n_blocks, length
    cdef Block* blocks
    cdef double* values
    cdef double* gradients

    def __init__(self, terms, int size):
        """`terms` maps a name to an offset, (count, length) columns and its first coefficient."""
        cdef const double[::1] offset, columns
        cdef Block* block
        self.size, self.n_blocks, self.length, self.places = size, len(terms), 0, {}
        self.blocks = <Block*> self.reserve(len(terms) * sizeof(Block) // sizeof(double) + 1)
        for at, (name, term) in enumerate(terms.items()):
            block = &self.blocks[<Py_ssize_t> at]
            block.start, block.first = self.length, term.first
            block.count, block.length = term.columns.shape
            require(
                block.length > 0 and 0 <= block.first <= size - block.count,
                "A predictor does not match the coefficients.",
            )
            offset = numbers(term.offset, block.length)
            columns = numbers(term.columns, block.count * block.length)
            self.arrays += [offset, columns]
            block.offset, block.columns = &offset[0], &columns[0] if block.count else NULL
            self.places[name] = slice(block.start, block.start + block.length)
            self.length += block.length
        self.values, self.gradients = self.reserve(self.length), self.reserve(self.length)

    cdef Predictor find(self, name, Py_ssize_t length) except *:
        place = self.places.get(name)
        require(
            place is not None and place.stop - place.start == length,
            "The predictors do not match the tables.",
        )
        cdef Py_ssize_t start = place.start
        return Predictor(self.values + start, self.gradients + start)

    cdef void update(self, const double* coefficients) noexcept nogil:
        cdef Py_ssize_t at, j
        cdef Block* block
        for at in range(self.n_blocks):
            block = &self.blocks[at]
            memcpy(self.values + block.start, block.offset, block.length * sizeof(double))
            for j in range(block.count):
                add_scaled(
                    self.values + block.start, coefficients[block.first + j],
                    block.columns + j * block.length, block.length,
                )

    cdef void pull_back(self, double* gradient) noexcept nogil:
        cdef Py_ssize_t at, j
        cdef Block* block
        clear(gradient, self.size)
        for at in range(self.n_blocks):
            block = &self.blocks[at]
            for j in range(block.count):
                gradient[block.first + j] += dot(
                    self.gradients + block.start, block.columns + j * block.length, block.length
                )
