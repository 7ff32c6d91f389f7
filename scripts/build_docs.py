"""Install what the manual needs, then build it in `build/manual`. Any warning is an error."""

from environment import ROOT, install, run

if __name__ == "__main__":
    run(install("docs"), "sphinx", "--quiet", "--fresh-env", "--fail-on-warning", "docs", "build/manual")
    print(f"Open {ROOT / 'build' / 'manual' / 'index.html'}")
