"""System identification: from logged signals to a linear plant."""
