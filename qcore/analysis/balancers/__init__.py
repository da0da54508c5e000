"""Equal replicas behind a balancer, solved as one. See docs/rule-analysis.md."""
