"""The paper's EM: an E-step at given γ, and a rule that then picks each γ anew."""
