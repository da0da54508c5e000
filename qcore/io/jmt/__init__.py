"""Models of Java Modelling Tools (JMT): its .jsimg and .jsimw files."""
