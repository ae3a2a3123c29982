"""The block methods. Each reads like its listing in Meurant and Tichý, with M⁻¹ added."""
