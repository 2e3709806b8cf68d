"""Each peer beside us on the same work: python benchmarks/peers.py [--cases FOLDER] [ROW ...]

Every row checks that the answers agree. A row whose peer is not installed is skipped, and says so.
"""

import argparse

import diffusions
import phylogenetics
import series

ROWS = {
    "tanh": diffusions.tanh_rows,
    "first": diffusions.first_row,
    "kalman": series.kalman_row,
    "hmm": series.hmm_row,
    "alignment": phylogenetics.alignment_row,
    "maps": phylogenetics.maps_row,
    "long": phylogenetics.long_branch_row,
    "landmarks": diffusions.landmarks_row,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--cases", help="a folder with laurasiatheria.{nwk,fasta} and tanh_tree_1000.{nwk,csv}")
    args = parser.parse_args()
    print("| Work | Peer | torchbffg | Ratio | Target | Answers |\n|---|---|---|---|---|---|")
    for name in args.rows or ROWS:
        try:
            ROWS[name](args.cases)
        except ImportError as error:
            print(f"| {name} | skipped: needs {error.name or error} | | | | |")
