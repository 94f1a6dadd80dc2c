"""Full-size runs. Each module is a script: python -m benchmarks.NAME"""
