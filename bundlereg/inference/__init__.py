"""What an estimate's uncertainty gives: draws, intervals, and sets that hold under weak instruments."""
