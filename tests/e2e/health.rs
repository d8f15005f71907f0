//! Health checks as load balancers send them.
