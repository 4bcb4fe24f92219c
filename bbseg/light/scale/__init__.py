"""The working grid."""
