from .datasets.cigarettes import load_cigarettes as load_cigarettes
from .datasets.download import fetch as fetch
from .datasets.embeddings import Embedding as Embedding, embed_texts as embed_texts
from .datasets.lyft import (
    load_lyft as load_lyft,
    lyft_or_simulated as lyft_or_simulated,
    lyft_panel as lyft_panel,
)
from .datasets.rand import load_rand as load_rand
from .datasets.sources import DatasetStatus as DatasetStatus, locate as locate, status as status
from .datasets.talabat import (
    load_talabat as load_talabat,
    talabat_or_simulated as talabat_or_simulated,
    talabat_panel as talabat_panel,
)
from .datasets.talabat_change import (
    free_delivery_panel as free_delivery_panel,
    load_talabat_orders as load_talabat_orders,
)
from .orders.aggregation import aggregate as aggregate, read_panel as read_panel
from .orders.description import (
    ColumnDescription as ColumnDescription,
    describe_columns as describe_columns,
)
from .orders.market_data import MarketData as MarketData, read_market as read_market
from .orders.notices import Notice as Notice
from .orders.posted import PostedFees as PostedFees
from .reading.frames import read_table as read_table
from .reading.options import ReadOptions as ReadOptions
from .simulated.customer_spec import CustomerSpec as CustomerSpec
from .simulated.customers import (
    CustomerMarket as CustomerMarket,
    simulate_customers as simulate_customers,
)
from .simulated.fee_changes import (
    ChangeHistory as ChangeHistory,
    simulate_fee_changes as simulate_fee_changes,
)
from .simulated.free_delivery import simulate_free_delivery as simulate_free_delivery
from .simulated.orders import (
    ORDERS_TRUTH as ORDERS_TRUTH,
    LinearTruth as LinearTruth,
    simulate_orders as simulate_orders,
)
from .simulated.rides import RideTruth as RideTruth, simulate_rides as simulate_rides
from .simulated.talabat import TALABAT_TRUTH as TALABAT_TRUTH, simulate_talabat as simulate_talabat
from .simulated.world_specs import WORLDS as WORLDS, WorldSpec as WorldSpec
from .simulated.worlds import World as World, simulate_world as simulate_world
