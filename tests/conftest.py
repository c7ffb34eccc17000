def pytest_addoption(parser):
    group = parser.getgroup("generated models")
    group.addoption("--models", type=int, default=60, help="how many models to generate")
    group.addoption("--model-seed", type=int, default=0, help="the seed that they are drawn from")
