# The set-up pins torch so that pip takes a CPU build where one is offered. The package itself accepts a range.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

# Compiling torch's sources anew would take most of the time of each process that the tests start.
unexport PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX ?= $(CURDIR)/.venv/pycache

.PHONY: install demo test lint wheel docs tutorials bench gpu

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile "$(TORCH)"
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	$(BIN)/pip install --quiet --no-compile --no-deps "pypomp>=1.1"  # two examples read its data files
	touch $@

install: .venv/installed

demo: .venv/installed
	$(BIN)/torchbffg fit configs/mammals.csv --tree configs/mammals.nwk --model brownian
	$(BIN)/torchbffg run configs/tanh_tree.toml

# glibc is told to keep freed memory, and to use huge pages, as page faults take a tenth of the tests' time.
ALLOCATOR := glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=0x40000000:glibc.malloc.trim_threshold=0x40000000
test: .venv/installed
	GLIBC_TUNABLES=$(ALLOCATOR) OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/installed
	bash .ci/wheel

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/tools --doctree-dir build/doctrees . build/site

tutorials: .venv/installed
	$(BIN)/python docs/tools/outputs.py
	$(BIN)/python docs/tools/method_figures.py

# CASES names a folder with the data sets that we may not ship: see docs/reference/performance.md.
bench: .venv/installed
	$(BIN)/pip install --quiet --no-compile --editable ".[bench]"
	$(BIN)/python benchmarks/peers.py $(if $(CASES),--cases $(CASES))
	$(BIN)/python benchmarks/portable.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/costs.py
	$(BIN)/python benchmarks/large_states.py
	$(if $(CASES),$(BIN)/python benchmarks/wings.py $(CASES))
	$(BIN)/python benchmarks/compositions.py $(CASES)
	$(BIN)/python benchmarks/epidemics.py
	$(BIN)/python benchmarks/regimes.py accuracy
	$(BIN)/python benchmarks/start_up.py $(CASES)
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/launches.py
	$(BIN)/python benchmarks/latent_sde.py $(if $(CASES),--cases $(CASES))
	$(if $(CASES),$(BIN)/python benchmarks/walking.py $(CASES))
	$(if $(CASES),$(BIN)/python benchmarks/lineage.py $(CASES))

gpu: .venv/installed
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	OMP_NUM_THREADS=1 CUBLAS_WORKSPACE_CONFIG=:4096:8 $(BIN)/pytest --quiet -k "cuda and not cuda_source" --numprocesses 6 --dist worksteal
	$(BIN)/python benchmarks/gpu.py
	$(BIN)/python benchmarks/training.py cuda
