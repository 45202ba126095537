from ._takagi_sugeno import TakagiSugeno as TakagiSugeno
