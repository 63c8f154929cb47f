"""The joint stereo coder of Woo, Ortega and Iwadate (1999), whose encoder sees both views."""
