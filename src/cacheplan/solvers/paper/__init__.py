"""The methods of Yu, Deng, Zhao and Yuan: an exact ILP, column generation, and two baselines."""
